"""Opens a page in headless Chromium."""

import html
import json
import os
import re
import shutil
import subprocess

import pytest

_FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --window-size=1366,900 --dump-dom"
)


def evaluate_in_page(page, script, folder):
    """The value that `script`, a function's body, returns once the HTML text `page` has loaded."""
    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser"))), None)
    if not browser:
        pytest.skip("chromium is not on the PATH")
    probe = f"""<script>addEventListener("load", () => {{
        let found;
        try {{ found = (() => {{ {script} }})(); }} catch (error) {{ found = String(error); }}
        document.body.textContent = JSON.stringify(found);
    }});</script></head>"""
    path = folder / "probed.html"
    path.write_text(page.replace("</head>", probe), encoding="utf-8")
    # Chromium refuses to start its sandbox as root.
    as_root = ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    profile = f"--user-data-dir={folder / 'profile'}"
    command = [browser, *_FLAGS.split(), *as_root, profile, path.as_uri()]
    done = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=300, check=True)
    return json.loads(html.unescape(re.search(r"<body>(.*)</body>", done.stdout, re.S)[1]))
