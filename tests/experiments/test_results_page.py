from experiments import results_page


def test_the_page_is_what_the_committed_rows_give():
    assert results_page.PAGE.read_text(encoding="utf-8") == results_page.render()
