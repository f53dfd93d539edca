"""The manual shows what each example gives, and the README leads to every page. The site's build checks its links."""

import re
from pathlib import Path

from docs.regenerate import BLOCK, DOCS, pages

README = (DOCS.parent / "README.md").read_text(encoding="utf-8")


def test_every_example_shows_its_output_or_its_picture():
    blocks = [block for page in pages() for block in BLOCK.finditer(page.read_text(encoding="utf-8"))]
    assert len(blocks) > 30
    assert [block["code"] for block in blocks if not block["output"] and ".savefig(" not in block["code"]] == []
    assert [block["code"] for block in blocks if re.search(r"\bnan\b", block["output"] or "", re.IGNORECASE)] == []


def test_the_readme_links_to_every_page_and_to_nothing_missing():
    targets = {DOCS.parent / Path(link) for link in re.findall(r"\]\(([^)#]+)", README)}
    assert [target for target in targets if not target.exists()] == []
    assert set(DOCS.glob("*.md")) <= targets
