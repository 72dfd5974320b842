"""A control changes what it names and nothing else, and can be seen."""

import json
from pathlib import Path

import numpy as np
import pytest
from driving import drag, opened, press, saved, showing
from playwright.sync_api import expect

MARKS = Path("logo.npy.marks.json")


def typed(page, field, value):
    page.locator(field).fill(value)
    page.keyboard.press("Enter")


def test_a_typed_place_stands_and_a_click_on_the_timeline_only_seeks(page, ui, logo):
    opened(page, ui("logo.npy"))
    page.keyboard.press("r")
    drag(page, (10, 10), (62, 20))
    typed(page, "#mark-x", "91")
    typed(page, "#mark-width", "32")
    before = saved(page, MARKS)
    assert before[0]["box"] == [91, 10, 32, 10]
    typed(page, "#mark-x", "128")
    expect(page.locator("#mark-fault")).to_contain_text("within 128×96")
    line = page.locator("#timeline").bounding_box()
    for down, frame, across in ((21, 11, line["width"] - 2), (40, 0, 2)):
        page.mouse.move(line["x"] + across, line["y"] + down)
        page.mouse.down()
        page.mouse.move(line["x"] + across - 1, line["y"] + down)
        page.mouse.up()
        showing(page, frame)
    assert saved(page, MARKS) == before


def test_settings_outlast_the_main_slider_and_being_switched_off(page, ui, logo):
    opened(page, ui("logo.npy"))
    switches = page.locator("#find"), page.locator("#denoise")
    for switch in switches:
        switch.check()
    page.get_by_label("impulses", exact=True).uncheck()
    page.get_by_label("Sensitivity to dirt").fill("1")
    page.get_by_label("Keep grain").first.fill("0.5")
    for value in ("1", "-1"):
        page.locator("#sensitivity").fill(value)
    for switch in switches:
        switch.uncheck()
    expect(page.locator("#command")).to_contain_text("qtc restore")
    expect(page.locator("#command")).not_to_contain_text("--noise")
    saved(page, MARKS)
    page.reload()
    expect(page.locator("#command")).to_contain_text("qtc restore")
    for switch in switches:
        switch.check()
    expect(page.locator("#command")).to_contain_text("--keep-grain=0.5")
    saved(page, MARKS)
    document = json.loads(MARKS.read_text())
    assert document["sensitivity"] == {"all": 0.5, "dirt": 2}
    assert document["find"] == ["dirt", "scratches", "dropouts", "dead-pixels"]


def test_a_brush_stroke_follows_a_moving_thing_as_the_hint_says(page, ui, logo):
    opened(page, ui("logo.npy"))
    drag(page, (30, 40), (42, 40))
    expect(page.locator("#marks")).to_contain_text("28×16 at 22,32")
    press(page, "Add a key here")
    typed(page, "#frame", "6")
    showing(page, 6)
    drag(page, (32, 40), (62, 50))
    (mark,) = saved(page, MARKS)
    assert mark["frames"] == [0, 7] and mark["keys"] == [[0, 0, 0], [6, 30, 10]]


@pytest.mark.parametrize(("width", "height"), [(1280, 800), (800, 700)])
def test_the_picture_and_the_steps_stay_in_sight_beside_the_list(width, height, page, ui, logo):
    logo[5, 50:55, 60:65] = 0
    np.save("logo.npy", logo)
    page.set_viewport_size({"width": width, "height": height})
    opened(page, ui("logo.npy"))
    page.keyboard.press("u")
    drag(page, (4, 70), (20, 90))
    page.locator("#denoise").check()
    press(page, "Search the whole clip")
    expect(page.locator("#review")).to_be_visible()
    assert page.locator("#view").bounding_box()["height"] >= height / 2
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    cut_off = "tools => tools.filter(one => one.scrollWidth > one.clientWidth).length"
    assert page.locator("#tools, #tools > *").evaluate_all(cut_off) == 0
    page.locator("aside").evaluate("aside => aside.scrollTo(0, 0)")
    for button in ("#search", "#preview", "#run") if width > 820 else ():
        expect(page.locator(button)).to_be_in_viewport(ratio=1)
