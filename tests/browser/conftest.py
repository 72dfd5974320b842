import shutil

import numpy as np
import pytest
from playwright.sync_api import sync_playwright


@pytest.fixture
def page():
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        context, faults = browser.new_context(viewport={"width": 1366, "height": 768}), []
        page = context.new_page()
        page.on("pageerror", lambda error: faults.append(error))
        page.on("request", lambda r: r.url.startswith("http://127.0.0.1:") or faults.append(r.url))
        yield page
        assert not faults


@pytest.fixture
def logo(scene, qtc_command):
    worn = scene(12, 96, 128, pan=2, blur=4)
    worn[:, 12:18, 12:28] = 255
    np.save("logo.npy", worn)
    return worn
