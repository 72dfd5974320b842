import http.client
import json
from urllib.parse import urlsplit

import numpy as np
import pytest

EMPTY = {"format": 1, "width": 32, "height": 24, "marks": []}


@pytest.fixture
def ask(ui, scene, tmp_path):
    np.save(tmp_path / "clip.npy", scene())
    address = urlsplit(ui("clip.npy"))

    def send(method, path, body=None, prefix=address.path, **headers):
        connection = http.client.HTTPConnection(address.netloc, timeout=60)
        connection.request(method, prefix + path, body and json.dumps(body), headers)
        with connection.getresponse() as response:
            return response.status, response.read().decode(errors="replace")

    return send


@pytest.mark.slow
def test_only_the_page_itself_is_answered(ask):
    assert ask("GET", "")[0] == ask("GET", "main.js", Host="localhost:9999")[0] == 200
    assert ask("GET", "api/clip", prefix="/")[0] == ask("GET", "", prefix="/wrong/")[0] == 403
    assert ask("GET", "api/clip", Host="elsewhere.example")[0] == 403
    for origin in ("http://elsewhere.example", "http://127.0.0.1:1", "null"):
        assert ask("DELETE", "api/job", Origin=origin)[0] == 403
    for path in ("../server.py", "%2e%2e/server.py", "clip.npy", "api/frame/-1"):
        assert ask("GET", path)[0] == 404
    assert ask("PUT", "api/marks", **{"Content-Length": str(2**30)})[0] == 413
    assert ask("PUT", "api/marks", **{"Transfer-Encoding": "chunked"})[0] == 411


@pytest.mark.slow
def test_it_writes_only_good_marks_and_a_plain_output(ask, tmp_path):
    revision = json.loads(ask("GET", "api/clip")[1])["revision"]
    lost = EMPTY | {"marks": [{"tool": "lost", "frames": [2, 3]}]}
    assert (
        "are for a 9x24"
        in ask("PUT", "api/marks", {"document": EMPTY | {"width": 9}, "revision": revision})[1]
    )
    assert ask("PUT", "api/marks", {"document": lost, "revision": revision})[0] == 200
    assert (
        "changed elsewhere" in ask("PUT", "api/marks", {"document": EMPTY, "revision": revision})[1]
    )
    assert json.loads((tmp_path / "clip.npy.marks.json").read_text()) == lost
    for name in ("../out.npy", str(tmp_path / "out.npy"), ""):
        assert "plain file name" in ask("POST", "api/job", {"output": name, "overwrite": True})[1]
    assert "the last is 5" in ask("GET", "api/frame/6")[1]
    assert "needs frame" in ask("POST", "api/preview", ["x"])[1]
    ask("POST", "api/job", {"output": "clip.npy", "overwrite": True})
    while (status := json.loads(ask("GET", "api/job")[1]))["state"] == "running":
        pass
    assert "would replace" in status["message"]
    assert sorted(path.name for path in tmp_path.iterdir()) == ["clip.npy", "clip.npy.marks.json"]


def test_another_file_is_never_taken_for_marks(qtc_command, scene, tmp_path):
    np.save("clip.npy", scene())
    status, _, said = qtc_command("ui clip.npy --marks clip.npy --no-browser")
    assert status == 1 and "not a marks file" in said


def test_without_the_extra_one_line_says_how_to_get_it(qtc_command, monkeypatch):
    monkeypatch.setattr("qtc_torch.cli._ui.find_spec", lambda name: None)
    assert qtc_command("ui clip.mp4")[2].splitlines() == [
        'qtc: error: the page needs the ui extra: pip install ".[ui]" in the clone'
    ]
