"""Writes the product's real output and figures into the manual. `make manual` runs this.

Name pages, or the tutorial, to refresh only those. The slow tests, and `make validate` for the pages of
checks, fail when the manual no longer matches the product.
"""

import argparse
import os
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from tempfile import TemporaryDirectory

import nbformat
from arithmetic import OTHER_ARITHMETIC, rounds_as_the_manual_does, store_fingerprint
from comparison import image_difference, text_difference
from tutorial import TUTORIAL, run_tutorial
from validation_pages import checks_pages, run_validation
from worked_examples import ROOT, FreshPage, has_examples, pages, run_page

_VALIDATION_RUN = ROOT / "build" / "validation"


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


def compare_checks() -> None:
    """Run the validation, and exit with an error if it fails or its pages are stale."""
    run_validation(_VALIDATION_RUN)
    fresh = checks_pages(_VALIDATION_RUN).items()
    stale = [line for page, text in fresh for line in differences(page, FreshPage(text, {}))]
    if stale and rounds_as_the_manual_does():
        sys.exit("\n".join(stale))
    if stale:
        print(f"The pages of checks differ, which is no error, since {OTHER_ARITHMETIC}.")


def refresh_checks() -> None:
    run_validation(_VALIDATION_RUN)
    for page, text in checks_pages(_VALIDATION_RUN).items():
        page.write_text(text, encoding="utf-8")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="*", type=Path, help="default: the whole manual")
    parser.add_argument("--compare-checks", action="store_true", help="validate; change no page")
    given = parser.parse_args()
    if given.compare_checks:
        compare_checks()
        return
    chosen = given.pages or [TUTORIAL, *filter(has_examples, pages())]
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        for page, _ in zip(chosen, pool.map(refresh, chosen), strict=True):
            print(page.name, flush=True)
    if not given.pages:
        refresh_checks()
        store_fingerprint()


if __name__ == "__main__":
    main()
