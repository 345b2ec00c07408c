"""The manual runs: every code block, every example, and every link."""

import os
import random
import re
import runpy
import subprocess
import sys
from pathlib import Path

import matplotlib
import pytest
import torch

from tests.processes import forked_torchrun

ROOT = Path(__file__).parent.parent
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/**/*.md"))]
EXAMPLES = sorted(ROOT.glob("examples/*.py"))
MINILM = "sentence-transformers/all-MiniLM-L6-v2"


def stand_in_for_downloads():
    """A tiny random BERT in a folder of MiniLM's name, and a few rows in Banking77's format."""
    from transformers import BertConfig, BertModel, BertTokenizer

    words = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *"abcdefgh"]
    BertTokenizer(vocab={word: i for i, word in enumerate(words)}).save_pretrained(MINILM)
    sizes = {"hidden_size": 16, "intermediate_size": 32, "num_attention_heads": 4}
    BertModel(BertConfig(vocab_size=13, num_hidden_layers=2, **sizes)).save_pretrained(MINILM)
    for name, count in [("train.csv", 500), ("test.csv", 40)]:
        texts = [" ".join(random.choices(words[5:], k=2 + row % 7)) for row in range(count)]
        Path(name).write_text("text,category\n" + "".join(f"{text},{text[0]}\n" for text in texts))


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        random.seed(0)
        yield


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_code_blocks_run_and_links_lead_somewhere(page):
    text = page.read_text(encoding="utf-8")
    if MINILM in text:
        stand_in_for_downloads()
    namespace = {"__name__": "__main__"}
    for block in re.finditer(r"^```python\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
        above = "\n" * text.count("\n", 0, block.start(1))
        exec(compile(above + block[1], str(page), "exec"), namespace)
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", text, flags=re.DOTALL)
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / file if file else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


@pytest.mark.parametrize("script", EXAMPLES, ids=lambda script: script.name)
def test_examples_run(script, tmp_path, monkeypatch, capsys):
    if "fully_shard" in script.read_text("utf-8") and not hasattr(torch.cpu.Stream, "record_event"):
        pytest.skip("this release of torch cannot run FSDP2 on a CPU")
    options = ["--standalone", "--local-addr", "127.0.0.1", "--nproc-per-node", "2"]
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    if script.stem.endswith("torchrun") and not torch.cuda.is_available():
        assert forked_torchrun(script, options, tmp_path)
    elif script.stem.endswith("torchrun"):
        hidden = {"CUDA_VISIBLE_DEVICES": ""} if torch.cuda.device_count() < 2 else {}
        done = subprocess.run(
            [sys.executable, "-m", "torch.distributed.run", *options, str(script)],
            env={**os.environ, **hidden},
            capture_output=True,
            text=True,
            timeout=300,
        )
        assert done.returncode == 0, done.stderr
        assert done.stdout
    else:
        monkeypatch.setattr(sys, "argv", [str(script), "picture.png"])
        runpy.run_path(str(script), run_name="__main__")
        assert capsys.readouterr().out


def test_every_example_is_linked():
    text = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    assert [script.name for script in EXAMPLES if f"examples/{script.name})" not in text] == []


def test_the_benchmark_pages_show_no_targets():
    pages = [page for page in PAGES if page.parent.name == "benchmarks"]
    verdict = re.compile(r"\b[Tt]argets?\b(?!\.py)|\bmet \||\*\*missed")
    assert pages and [page.name for page in pages if verdict.search(page.read_text("utf-8"))] == []
