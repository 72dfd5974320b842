"""The real page, in Chromium. Run it with ``make test-browser``."""

import re
import shlex

import numpy as np
from driving import PAUSE, colour_at, drag, on_screen, opened, press, saved, showing
from playwright.sync_api import expect

import qtc_torch as qtc

NAME = "it's <b>old<b> $film.mkv"


def test_paint_undo_preview_reload_run_cancel_resume(page, ui, scene, tmp_path, qtc_command):
    worn = scene(60, 96, 128, pan=1, blur=4)
    worn[:, 40:46, 50:70] = 255
    qtc.write_video(tmp_path / NAME, worn)
    marks, address = tmp_path / f"{NAME}.marks.json", ui(NAME, prelude=PAUSE)
    opened(page, address)
    expect(page.locator("#name")).to_have_text(NAME)
    expect(page.locator("#hint")).to_be_visible()

    page.get_by_label("New marks hold for").select_option("clip")
    drag(page, (48, 43), (72, 43))
    page.keyboard.press("r")
    drag(page, (10, 10), (30, 20))
    assert saved(page, marks)[1] == {
        "tool": "rectangle",
        "frames": [0, None],
        "box": [10, 10, 20, 10],
    }
    page.keyboard.press("Control+z")
    assert len(saved(page, marks)) == 1
    page.keyboard.press("Control+Shift+z")
    assert len(saved(page, marks)) == 2
    page.get_by_role("button", name="Undo").click()
    page.keyboard.press("Shift+ArrowRight")
    showing(page, 10)
    page.get_by_role("button", name="Frame is lost").click()
    assert saved(page, marks)[1] == {"tool": "lost", "frames": [10, 11]}

    page.keyboard.press("ArrowRight")
    showing(page, 11)
    page.get_by_role("button", name="Preview this frame").click()
    expect(page.locator("#wipe")).to_be_visible()
    assert colour_at(page, (55.5, 43.5)).min() > 240
    assert colour_at(page, (67.5, 43.5)).max() < 220
    page.keyboard.down("o")
    assert colour_at(page, (67.5, 43.5)).min() > 240
    page.keyboard.up("o")

    page.reload()
    showing(page, 11)
    expect(page.locator("#marks li")).to_have_count(1)
    page.get_by_label("Save as").fill("-out put.npy")
    page.get_by_role("button", name="Run").click()
    expect(page.locator("#job")).to_contain_text(re.compile(r"Repairing: [1-9]\d of 60"))
    with page.expect_response(lambda response: response.request.method == "DELETE"):
        page.get_by_role("button", name="Cancel").click()
    (tmp_path / "go").touch()
    expect(page.locator("#job")).to_contain_text("Cancelled")
    assert not (tmp_path / "-out put.npy").exists()
    page.get_by_role("button", name="Resume").click()
    expect(page.locator("#job")).to_contain_text("Done")
    expect(page.locator("#notes")).to_contain_text("resuming")

    page.get_by_role("button", name="Run").click()
    expect(page.locator("#exists")).to_contain_text("-out put.npy exists")
    expect(page.locator("#wipe")).to_be_visible()
    from_page = np.load((tmp_path / "-out put.npy").rename("page.npy"))
    assert qtc_command("", *shlex.split(page.locator("#command").text_content())[1:])[0] == 0
    assert np.array_equal(np.load("-out put.npy"), from_page)


def test_findings_show_and_a_false_alarm_can_be_kept(page, ui, scene, tmp_path, qtc_command):
    worn = scene(9, 96, 128, pan=1, blur=4)
    worn[4, 20:25, 20:25] = worn[4, 60:65, 90:95] = 255
    np.save("film.npy", worn)
    opened(page, ui("film.npy") + "#4", 4)
    page.get_by_label("Find damage automatically").check()
    both = ~qtc.clean(worn).observed[4]
    expect(page.locator("#found")).to_contain_text(f"dirt {both.sum()} px")
    page.get_by_label("Keep this").check()
    drag(page, (92, 62), (93, 62))
    expect(page.locator("#found")).to_contain_text(f"dirt {both[:40].sum()} px")
    page.get_by_role("button", name="Run").click()
    expect(page.locator("#job")).to_contain_text("Done")
    result = np.load("film-restored.npy")
    assert (result[4, 60:65, 90:95] == 255).all() and result[4, 20:25, 20:25].max() < 250
    assert (
        qtc_command("clean film.npy -o same.npy --marks film.npy.marks.json --device cpu")[0] == 0
    )
    assert np.array_equal(np.load("same.npy"), result)


def test_coordinates_are_the_commands_when_rotated_zoomed_and_panned(
    page, ui, phone_clip, tmp_path
):
    clip, size, aspect = phone_clip(rotation=90), (32, 48), 3 / 4
    opened(page, ui(clip.name))
    assert (
        np.abs(colour_at(page, (16.1, 30.5), size) - qtc.read_video(clip)[0, 30, 16].numpy()).max()
        < 12
    )
    page.get_by_label("Overlay box").check()
    drag(page, (4, 6), (20, 40), size, aspect)
    assert saved(page, tmp_path / "phone.mp4.marks.json")[0]["box"] == [4, 6, 16, 34]

    x, y = on_screen(page, (10.5, 20.5), size, aspect)
    page.mouse.move(x, y)
    page.mouse.wheel(0, -100)
    page.keyboard.down(" ")
    page.mouse.down()
    page.mouse.move(x + 90, y + 50)
    page.mouse.up()
    page.keyboard.up(" ")
    page.mouse.move(x + 91, y + 50)
    expect(page.locator("#position")).to_have_text("x 10, y 20")
    expect(page.locator("#marks li")).to_have_count(1)


def test_a_false_alarm_is_vetoed_from_the_list_and_the_result_plays(
    page, ui, scene, tmp_path, qtc_command
):
    worn = scene(40, 96, 128, pan=1, blur=4).clip(max=254)  # only the specks are white
    for frame in range(40):
        worn[frame, 10 + 2 * frame :, 110 - 37 * frame % 100 :][:5, :5] = 255
    qtc.write_video("film.mkv", worn)
    opened(page, ui("film.mkv"))
    page.get_by_label("Find damage automatically").check()
    page.get_by_role("button", name="Search the whole clip").click()
    expect(page.locator("#review-title")).to_contain_text("Repair 1 of")
    rows = page.locator("#repairs button")
    rows.nth(3).click()
    vetoed, accepted = (int(rows.nth(n).text_content().split()[1]) for n in (3, 4))
    showing(page, vetoed)
    expect(page.locator("#close-up")).to_have_attribute("data-place", "3")
    page.keyboard.press("x")
    showing(page, accepted)
    page.keyboard.press("a")
    expect(rows.nth(3)).to_contain_text("kept")
    expect(rows.nth(4)).to_contain_text("accepted")
    page.keyboard.press("Control+z")
    expect(rows.nth(4)).not_to_contain_text("accepted")
    expect(rows.nth(3)).to_contain_text("kept")
    page.keyboard.press("Control+z")
    expect(rows.nth(3)).not_to_contain_text("kept")
    page.keyboard.press("Control+y")
    assert [mark["tool"] for mark in saved(page, tmp_path / "film.mkv.marks.json")] == ["keep"]

    page.get_by_role("button", name="Run").click()
    expect(page.locator("#job")).to_contain_text("wrote")
    expect(page.locator("#notes")).to_contain_text("2 of 2 chunks are searched")
    result = qtc.read_video("film-restored.mkv").numpy()
    assert np.array_equal(result[vetoed], worn[vetoed]) and (result[accepted] < 255).all()
    assert (
        qtc_command("clean film.mkv -o same.mkv --marks film.mkv.marks.json --device cpu")[0] == 0
    )
    assert np.array_equal(qtc.read_video("same.mkv").numpy(), result)

    expect(page.locator("#wipe")).to_be_visible()
    page.keyboard.press("End")
    showing(page, 39)
    page.get_by_role("button", name="Play").click()
    expect(page.locator("#view")).to_have_attribute("data-frame", re.compile(r"^[12]\d$"))
    page.get_by_role("button", name="Stop").click()
    stopped = int(page.locator("#frame").input_value())
    page.wait_for_timeout(400)  # ten frames' time
    showing(page, stopped)


def test_a_box_holds_throughout_and_a_result_is_never_stale_or_lost(page, ui, logo, tmp_path):
    address = ui("logo.npy")
    opened(page, address)
    page.keyboard.press("r")
    drag(page, (10, 10), (30, 20))
    expect(page.locator("#marks")).to_contain_text("rectangle, the whole clip")
    press(page, "Run")
    expect(page.locator("#job")).to_contain_text("Done")
    expect(page.locator("#job")).to_be_in_viewport()
    first = np.load("logo-restored.npy")
    assert (first[:, 12:18, 12:28].min(-1) < 250).all()

    drag(page, (64, 50), (30, 50))  # the wipe's line
    expect(page.locator("#wipe")).to_have_value(re.compile(r"^2\d"))
    expect(page.locator("#marks li")).to_have_count(1)
    drag(page, (80, 60), (90, 70))
    expect(page.locator("#job")).to_contain_text("out of date")
    page.keyboard.press("Control+z")
    expect(page.locator("#job")).to_contain_text("Done")
    page.keyboard.press("Control+y")
    press(page, "Run")
    press(page, "Save as logo-restored-2.npy")
    expect(page.locator("#job")).to_contain_text("wrote logo-restored-2.npy")
    assert np.array_equal(np.load("logo-restored.npy"), first)
    press(page, "Run")
    press(page, "Replace it")
    expect(page.locator("#exists")).to_be_hidden()

    np.save("other.npy", logo)
    opened(page, ui("other.npy", "--marks", "logo.npy.marks.json"))
    expect(page.get_by_label("Save as")).to_have_value("other-restored.npy")


def test_a_change_during_a_run_is_told_and_a_restart_offers_to_resume(page, ui, scene, tmp_path):
    np.save(tmp_path / "long.npy", scene(60, 96, 128, pan=1, blur=4))
    opened(page, ui("long.npy", prelude=PAUSE))
    page.keyboard.press("r")
    drag(page, (10, 10), (16, 16))
    press(page, "Run")
    expect(page.locator("#job")).to_contain_text(re.compile(r"Repairing: [1-9]\d of 60"))
    drag(page, (50, 50), (56, 56))
    expect(page.locator("#job")).to_contain_text("out of date")
    page.keyboard.press("Control+z")
    expect(page.locator("#job")).not_to_contain_text("out of date")
    opened(page, ui("long.npy"))
    expect(page.locator("#job")).to_contain_text("half done")
    expect(page.locator("#run")).to_have_text("Resume")


def test_verdicts_and_the_place_outlast_a_reload_and_a_new_search(page, ui, scene, qtc_command):
    worn = scene(12, 96, 128, pan=1, blur=4)
    for frame in range(1, 11):
        worn[frame, 5 + 7 * frame :, 110 - 37 * frame % 100 :][:5, :5] = 255
    np.save("film.npy", worn)
    opened(page, ui("film.npy"))
    press(page, "Search the whole clip")
    rows = page.locator("#repairs button")
    expect(rows).to_have_count(10)
    page.keyboard.press("x")
    page.keyboard.press("a")
    expect(page.locator("#review-count")).to_contain_text("2 judged")
    page.reload()
    expect(page.locator("#review-title")).to_have_text("Repair 3 of 10")
    expect(rows.nth(0)).to_contain_text("kept")
    expect(rows.nth(1)).to_contain_text("accepted")

    page.get_by_label("Sensitivity to dirt").fill("0.5")
    expect(page.locator("#search-note")).to_contain_text("search again")
    press(page, "Search the whole clip")
    expect(rows.filter(has_text="kept")).to_have_count(1)
    rows.filter(has_text="kept").click()
    page.keyboard.press("a")
    expect(rows.filter(has_text="kept")).to_have_count(0)
    page.keyboard.press("u")
    drag(page, (0, 0), (128, 45))
    expect(rows).to_have_count(6)
    on_the_edge = rows.filter(has_text="spared")
    expect(on_the_edge).to_have_count(1)
    expect(on_the_edge).not_to_contain_text("kept")
    expect(page.locator("#review-count")).to_contain_text("6 in all")
    on_the_edge.click()
    page.keyboard.press("a")
    expect(on_the_edge).to_contain_text("accepted")


def test_a_mark_is_moved_resized_retimed_keyed_and_deleted(page, ui, logo, tmp_path):
    def mark():
        return saved(page, tmp_path / "logo.npy.marks.json")[0]

    opened(page, ui("logo.npy"))
    page.keyboard.press("r")
    drag(page, (10, 10), (30, 20))
    page.keyboard.press("v")
    drag(page, (20, 15), (25, 35))
    assert mark()["box"] == [15, 30, 20, 10]
    drag(page, (35, 40), (45, 50))
    assert mark()["box"] == [15, 30, 30, 20]
    line = page.locator("#timeline").bounding_box()
    page.mouse.move(line["x"] + line["width"] - 2, line["y"] + 21)
    page.mouse.down()
    page.mouse.move(line["x"] + line["width"] * 8.5 / 11, line["y"] + 21, steps=3)
    page.mouse.up()
    assert mark()["frames"] == [0, 9]
    showing(page, 8)
    press(page, "Add a key here")
    page.keyboard.press("Home")
    showing(page, 0)
    drag(page, (30, 40), (70, 40))
    assert mark()["keys"] == [[0, 40, 0], [8, 0, 0]]
    page.get_by_label("Frame", exact=True).fill("4")
    expect(page.locator("#mark-x")).to_have_value("35")
    page.keyboard.press("Enter")
    page.keyboard.press("Delete")
    expect(page.locator("#marks li")).to_have_count(0)
    page.keyboard.press("Control+z")
    assert len(mark()["keys"]) == 2


def test_the_keyboard_alone_marks_and_runs(page, ui, logo, tmp_path):
    opened(page, ui("logo.npy"))
    for key in ("r", "n", "Control+Shift+ArrowLeft", "Control+ArrowUp"):
        page.keyboard.press(key)
    assert saved(page, tmp_path / "logo.npy.marks.json")[0]["box"] == [41, 37, 26, 20]
    while page.evaluate("document.activeElement.id") != "run":
        page.keyboard.press("Tab")
        assert page.evaluate("getComputedStyle(document.activeElement).outlineStyle") == "solid"
    page.keyboard.press("Enter")
    expect(page.locator("#job")).to_contain_text("Done")


def test_fields_give_the_keys_back_and_a_mark_lands_where_it_is_seen(page, ui, logo, tmp_path):
    opened(page, ui("logo.npy"))
    page.get_by_label("New marks hold for").select_option("range")
    for first, last, fault in (
        ("9", "3", "backwards"),
        ("", "3", "first and last"),
        ("0", "40", "0 to 11"),
    ):
        page.locator("#first").fill(first)
        page.locator("#last").fill(last)
        expect(page.locator("#range-fault")).to_contain_text(fault)
    drag(page, (50, 50), (52, 52))
    expect(page.get_by_role("alert")).to_contain_text("0 to 11")
    page.locator("#last").click()
    page.keyboard.press("k")
    expect(page.get_by_label("Keep this")).to_be_checked()

    page.get_by_label("New marks hold for").select_option("frame")
    held = []
    page.route("**/api/frame/7", lambda route: held.append(route))
    with page.expect_request("**/api/frame/7"):
        page.get_by_label("Frame", exact=True).fill("7")
    drag(page, (50, 50), (52, 52))
    held[0].continue_()
    assert saved(page, tmp_path / "logo.npy.marks.json")[0]["frames"] == [0, 1]
    expect(page.locator("#frame")).to_have_value("0")
    showing(page, 0)


def test_the_noise_controls_reach_the_run_and_its_command(page, ui, logo, qtc_command):
    np.save(
        "noisy.npy", (logo + np.random.default_rng(0).normal(0, 8, logo.shape)).astype("f4")[:4]
    )
    opened(page, ui("noisy.npy"))
    page.get_by_label("Remove noise and grain").check()
    page.get_by_label("Keep grain").first.fill("0.5")
    expect(page.locator("#command")).to_contain_text("--noise=auto --keep-grain=0.5")
    press(page, "Run")
    expect(page.locator("#notes")).to_contain_text("luma σ")
    expect(page.locator("#job")).to_contain_text("Done")
    expected = qtc.complete(np.load("noisy.npy"), None, "qt-nonlocal", noise="auto", keep_grain=0.5)
    np.testing.assert_allclose(np.load("noisy-restored.npy"), expected.video, atol=0.1)
