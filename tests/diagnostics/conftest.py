import json
import os
import re
import subprocess
from html import unescape

import pytest

from polclean.cli import main
from tests.support import require_program

_FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --allow-file-access-from-files"
)
# The pages allow no script of their own, so the one that looks at them lives in a frame's parent.
_INSPECTOR = """<!DOCTYPE html><meta charset="utf-8"><pre></pre>
<iframe src="{page}" width="{width}" height="800" onload="
  const page = this.contentDocument, all = selector => [...page.querySelectorAll(selector)];
  document.querySelector('pre').textContent = JSON.stringify({{
    title: page.title,
    text: page.body.textContent,
    tags: [...new Set(all('*').map(element => element.localName))],
    pictures: Object.fromEntries(all('figure').map(f => [f.id, f.children[0].naturalWidth])),
    links: all('[src], [href]').map(e => (e.attributes.src ?? e.attributes.href).value.slice(0, 5)),
    dead_links: all('nav a').filter(a => !page.querySelector(a.getAttribute('href'))).length,
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
  }});
"></iframe>"""


@pytest.fixture
def polclean(capsys):
    """Run a command in this process, check its exit status, and return what it printed."""

    def command(*words, status=0):
        capsys.readouterr()
        found = main([str(word) for word in words])
        printed = capsys.readouterr()
        assert found == status, printed.err
        return printed.err if status == 2 else printed.out

    return command


@pytest.fixture
def browse(tmp_path_factory):
    """Load a page in headless Chromium, and return what is on it."""
    chromium = require_program("chromium")

    def load(page, width=1200):
        folder = tmp_path_factory.mktemp("chromium")
        inspector = folder / "inspector.html"
        inspector.write_text(_INSPECTOR.format(page=page.as_uri(), width=width))
        flags = _FLAGS.split() + ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
        command = [chromium, *flags, f"--user-data-dir={folder}", "--dump-dom", inspector.as_uri()]
        dom = subprocess.run(command, capture_output=True, check=True, timeout=120).stdout.decode()
        return json.loads(unescape(re.search("<pre>(.*?)</pre>", dom, re.S)[1]))

    return load
