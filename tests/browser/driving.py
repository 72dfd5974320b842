"""Driving the page as a user does."""

import json

import numpy as np
from playwright.sync_api import expect

# The job waits after its second window until the test lets it go, so that no timing matters.
PAUSE = """
import os, time
from qtc_torch._jobs.work_folder import WorkFolder
save = WorkFolder.save
def pausing(self, name, values):
    save(self, name, values)
    while name == "window-000001" and not os.path.exists("go"):
        time.sleep(0.02)
WorkFolder.save = pausing
"""
expect.set_options(timeout=60_000)


def opened(page, address, frame=0):
    page.goto(address)
    showing(page, frame)


def showing(page, frame):
    expect(page.locator("#view")).to_have_attribute("data-frame", str(frame))


def on_screen(page, point, size, aspect=1):
    """Where a point of the fitted picture is."""
    box = page.locator("#view").bounding_box()
    zoom = min((box["width"] - 32) / (size[0] * aspect), (box["height"] - 32) / size[1])
    return (
        box["x"] + box["width"] / 2 + (point[0] - size[0] / 2) * zoom * aspect,
        box["y"] + box["height"] / 2 + (point[1] - size[1] / 2) * zoom,
    )


def drag(page, start, end, size=(128, 96), aspect=1):
    page.mouse.move(*on_screen(page, start, size, aspect))
    page.mouse.down()
    page.mouse.move(*on_screen(page, end, size, aspect), steps=4)
    page.mouse.up()


def saved(page, path):
    expect(page.locator("#saved")).to_have_text("Marks saved")
    return json.loads(path.read_text())["marks"]


def colour_at(page, point, size=(128, 96)):
    page.evaluate("new Promise(requestAnimationFrame)")
    box, (x, y) = page.locator("#view").bounding_box(), on_screen(page, point, size)
    script = "(view, at) => [...view.getContext('2d').getImageData(...at, 1, 1).data]"
    return np.array(page.locator("#view").evaluate(script, [x - box["x"], y - box["y"]])[:3])


def press(page, name):
    page.get_by_role("button", name=name, exact=True).click()
