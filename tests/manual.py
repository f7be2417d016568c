"""The examples in the README and the docs."""

import json
import re
from pathlib import Path

import httpx
import numpy as np

ROOT = Path(__file__).parents[1]
_PATTERNS = "*.md", "docs/*.md", "[a-z]*/README.md", "benchmarks/results/*.md"
PAGES = [page for pattern in _PATTERNS for page in sorted(ROOT.glob(pattern))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def assert_answers_the_readme(url):
    path, body = re.search(r"curl -s http://127.0.0.1:8000(\S+) -d '(.*)'", "".join(blocks("README.md", "sh"))).groups()
    answer, shown = httpx.post(url + path, content=body).json(), json.loads(blocks("README.md", "json")[0])
    assert list(answer) == list(shown)
    assert answer.pop("cluster_counts") == shown.pop("cluster_counts")
    for name, value in shown.items():
        np.testing.assert_allclose(answer[name], value, rtol=1e-14)
