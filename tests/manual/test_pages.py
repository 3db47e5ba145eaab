"""A page of the manual is short, and the figures that it stresses come from its own output."""

import re

import pytest
from worked_examples import CONSOLE_BLOCK, ROOT, has_examples, pages

MOST_WORDS = 2000  # ten minutes at 200 words a minute
NUMBER = re.compile(r"\d+(?:,\d{3})*(?:\.\d+)?")
WRITTEN_PAGES = [page for page in pages() if not page.stem.endswith("-checks")]


@pytest.mark.parametrize("page", WRITTEN_PAGES, ids=lambda page: page.name)
def test_a_page_is_read_in_ten_minutes(page):
    words = [word for word in page.read_text(encoding="utf-8").split() if re.search(r"\w", word)]
    assert len(words) <= MOST_WORDS, f"{page.name} has {len(words)} words"


@pytest.mark.parametrize("page", [*filter(has_examples, pages())], ids=lambda page: page.name)
def test_a_number_in_bold_is_in_the_output_that_the_page_shows(page):
    text = page.read_text(encoding="utf-8")
    blocks = [*CONSOLE_BLOCK.findall(text), *re.findall(r"```text\n(.*?)```", text, re.DOTALL)]
    printed = set(NUMBER.findall("\n".join(blocks)))
    stressed = re.findall(r"\*\*([-−]?\d[^*]*)\*\*", text)
    stale = [words for words in stressed if not set(NUMBER.findall(words)) <= printed]
    assert not stale, f"{page.name} stresses {stale}, which its output does not show"


def test_the_counts_of_checks_are_those_of_the_generated_pages():
    index = (ROOT / "docs" / "validation.md").read_text(encoding="utf-8")
    counts = []
    for page in (ROOT / "docs" / "validation").glob("*-checks.md"):
        sentence = re.search(r"Of these \d+ checks, (.*)", page.read_text(encoding="utf-8"))[1]
        counts.append([int(count) for count in NUMBER.findall(sentence)])
        assert "| {} | {} | {} | [List](validation/{})".format(*counts[-1], page.name) in index
    at_defaults, inferred, differ = map(sum, zip(*counts, strict=True))
    assert f"| All | {at_defaults} | {inferred} | {differ} |" in index
    headline = re.search(r"Of \d+ published values[^.]*", (ROOT / "README.md").read_text("utf-8"))
    total = at_defaults + inferred + differ
    assert [int(n) for n in NUMBER.findall(headline[0])] == [total, at_defaults, inferred, differ]
