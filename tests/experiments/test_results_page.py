import json
from itertools import product

from experiments import results_page
from experiments.comparison import paper


def test_the_pages_are_what_the_committed_rows_give():
    pages = results_page.render()
    assert len(pages) == 2 and pages == {page: page.read_text("utf-8") for page in pages}


def test_no_cell_of_the_papers_grid_is_unrun():
    rows = map(json.loads, (results_page.FOLDER / "rows.jsonl").read_text().splitlines())
    scored = {(row["clip"], row["sample_rate"], row["method"]) for row in rows if "psnr" in row}
    assert scored >= {*product(paper.CLIPS, paper.SAMPLE_RATES, paper.METHODS)}
