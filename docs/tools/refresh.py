"""Writes the product's real output and figures into the manual. `make manual` runs this.

Name pages, or the tutorial, to refresh only those. The slow tests, and `make validate` for the pages of
checks, fail when the manual no longer matches the product.
"""

import argparse
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import nbformat
from comparison import image_difference, text_difference
from tutorial import TUTORIAL, run_tutorial
from validation_pages import checks_pages
from worked_examples import FreshPage, has_examples, pages, run_page


def differences(page: Path, fresh: FreshPage) -> list[str]:
    """One line for the text, and one for each image, that no longer matches the product."""
    found = {page: text_difference(page.read_text(encoding="utf-8"), fresh.text)}
    for image, content in fresh.images.items():
        found[image] = image_difference(image.read_bytes(), content)
    return [f"{path.name} is stale: {why}; run make manual" for path, why in found.items() if why]


def refresh(page: Path) -> None:
    with TemporaryDirectory() as folder:
        if page.resolve() == TUTORIAL:
            nbformat.write(run_tutorial(Path(folder)), TUTORIAL)
            return
        fresh = run_page(page, Path(folder))
    page.write_text(fresh.text, encoding="utf-8")
    for image, content in fresh.images.items():
        image.write_bytes(content)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="*", type=Path, help="default: all, and the tutorial")
    only = parser.add_mutually_exclusive_group()
    only.add_argument("--write-checks", type=Path, metavar="RUN", help="from a run of validate")
    only.add_argument("--compare-checks", type=Path, metavar="RUN", help="with a run of validate")
    given = parser.parse_args()
    if given.write_checks:
        for page, text in checks_pages(given.write_checks).items():
            page.write_text(text, encoding="utf-8")
    elif given.compare_checks:
        fresh = checks_pages(given.compare_checks).items()
        stale = [line for page, text in fresh for line in differences(page, FreshPage(text, {}))]
        sys.exit("\n".join(stale) or None)
    else:
        for page in given.pages or [*filter(has_examples, pages()), TUTORIAL]:
            print(page.name, flush=True)
            refresh(page)


if __name__ == "__main__":
    main()
