"""Draw the pictures of the tutorial and the guides again, by running their examples: python -m benchmarks.pictures."""

import argparse
import contextlib
import tempfile
from pathlib import Path

from PIL import Image

from nsb._plots.style import with_palette
from tests.examples import GUIDES, ROOT, run_page


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pages", nargs="+", choices=("tutorial", *GUIDES), default=("tutorial", *GUIDES))
    parser.add_argument("--rounds", type=int, help="in place of nsb's default")
    options = parser.parse_args()
    for page in options.pages:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            run_page(f"docs/{page}.md", {"rounds": options.rounds} if options.rounds else {}, "figures=false")
            for picture in Path().glob("*.png"):
                with_palette(Image.open(picture)).save(ROOT / "docs/images" / picture.name, optimize=True)


if __name__ == "__main__":
    main()
