// Talking to the server. Paths are relative, so they carry the token.

async function request(method, path, body) {
  let response;
  try {
    response = await fetch(`api/${path}`, { method, body: body && JSON.stringify(body) });
  } catch {
    throw new Error("qtc ui is not answering. Start it again, and open the address that it prints.");
  }
  if (!response.ok) throw new Error(await response.text());
  return response;
}

export const json = async (...parts) => (await request(...parts)).json();

export async function picture(...parts) {
  const blob = await (await request(...parts)).blob();
  return createImageBitmap(blob, { colorSpaceConversion: "none" });
}

// Runs `task` one call at a time. Calls made meanwhile merge into one more, so that scrubbing
// never queues up work. The promise is of the last of them.
export function coalesced(task) {
  let running = null;
  let again = false;
  async function drain() {
    try {
      while (again) {
        again = false;
        await task();
      }
    } finally {
      running = null;
    }
  }
  return () => {
    again = true;
    return (running ??= Promise.resolve().then(drain));
  };
}
