"""The command line: find the benchmarks, run those named, print and record their tables."""

import argparse
import importlib
import os
import pkgutil
import platform
import re
import subprocess
import sys
import time
import traceback
from collections.abc import Collection, Sequence
from importlib import metadata
from pathlib import Path

import torch

from benchmarks.harness import DOCS, FAILED, Benchmark, Settings, Skip, Table, without_targets
from benchmarks.harness.simulation import is_simulated, simulation


def discover(package: str = "benchmarks") -> tuple[dict[str, Benchmark], dict[str, Exception]]:
    """The benchmarks by name, and the modules that could not be imported, with the reason."""
    found: dict[str, Benchmark] = {}
    unavailable: dict[str, Exception] = {}
    path = importlib.import_module(package).__path__
    for info in pkgutil.walk_packages(path, f"{package}.", onerror=lambda name: None):
        if info.name.endswith(".__main__"):
            continue
        try:
            module = importlib.import_module(info.name)
        except Exception as error:
            unavailable[info.name] = error
            continue
        for item in vars(module).values():
            if isinstance(item, Benchmark) and found.setdefault(item.name, item) is not item:
                raise ValueError(f"two benchmarks are named {item.name!r}; rename one")
    return found, unavailable


def hardware(device: torch.device) -> str:
    cpuinfo = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    threads = torch.get_num_threads()
    cpu = f"{model[1] if model else platform.machine()}, {threads} thread{'s' * (threads > 1)}"
    return f"{torch.cuda.get_device_name(device)}; {cpu}" if device.type == "cuda" else cpu


def versions(tables: Sequence[Table]) -> str:
    names = dict.fromkeys(["torch", "numpy", *(name for t in tables for name in t.packages)])
    found = [f"{d.name} {d.version}" for name in names for d in metadata.distributions(name=name)]
    return ", ".join(dict.fromkeys([f"Python {platform.python_version()}", *found]))


def revision() -> str | None:
    """The commit that is measured, marked if the library or the benchmarks differ from it."""

    def git(*args: str) -> str:
        command = ["git", "-C", str(DOCS.parent), *args]
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout

    try:
        changed = git("status", "--porcelain", "torchsparse_opt", "benchmarks")
        return git("rev-parse", "--short", "HEAD").strip() + " with changes" * bool(changed)
    except (OSError, subprocess.CalledProcessError):
        return None


def render(name: str, tables: Sequence[Table], settings: Settings) -> str:
    """The tables in Markdown, and then the command, commit, hardware and versions."""
    command = f"python -m benchmarks {name}" + " --quick" * settings.quick
    if settings.device.type != "cpu":
        command += f" --device {settings.device}"
    facts = f"`{command}`", revision(), hardware(settings.device), versions(tables)
    footer = f"<sub>{' · '.join(filter(None, facts))}</sub>"
    return "\n\n".join([*(table.markdown() for table in tables), footer])


def record(name: str, text: str, docs: Path = DOCS) -> list[Path]:
    """Put `text` between the benchmark's markers, and return the pages that have them."""
    opening, closing = f"<!-- benchmark: {name} -->", "<!-- /benchmark -->"
    # The body may not cross another opening marker, lest a missing close swallow a section.
    block = re.compile(f"{re.escape(opening)}(?:(?!<!-- benchmark:).)*?{closing}", re.DOTALL)
    pages = []
    for page in sorted(docs.rglob("*.md")):
        new, count = block.subn(lambda _: f"{opening}\n{text}\n{closing}", page.read_text("utf-8"))
        if count:
            page.write_text(new, "utf-8")
            pages.append(page)
    if not pages:
        raise LookupError(f"no page in {docs} holds the lines {opening} and {closing}; add them")
    return pages


def run(item: Benchmark, settings: Settings) -> bool:
    """Run, print and record one benchmark. False if it failed; the others still run."""
    start, threads = time.perf_counter(), torch.get_num_threads()
    print(f"## {item.name}\n", flush=True)
    if is_simulated(settings.device):
        print("CUDA is absent, and is simulated: the times below mean nothing.\n", flush=True)
    try:
        with simulation(settings.device):
            tables = item(settings)
            text = render(item.name, tables, settings)
        print(f"{text}\n\n({time.perf_counter() - start:.0f} s)\n", flush=True)
        if any(FAILED in row for table in tables for row in table.rows):
            return False
        if settings.record:
            record(item.name, render(item.name, list(map(without_targets, tables)), settings))
    except Skip as reason:
        print(f"skipped: {reason}\n", flush=True)
    except ModuleNotFoundError as error:
        print(f"skipped: {error}; install the `bench` extra\n", flush=True)
    except Exception:
        traceback.print_exc()
        return False
    finally:
        torch.set_num_threads(threads)  # a peer may set OpenMP's count for the whole process
    return True


def matching(given: str, names: Collection[str]) -> list[str]:
    """The benchmark of this name, or else those whose names begin with it, as `gpu-solve` does."""
    if given in names:
        return [given]
    return sorted(name for name in names if given == "all" or name.startswith(f"{given}-"))


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("python -m benchmarks", description="Run named benchmarks.")
    add = parser.add_argument
    add("names", nargs="*", metavar="NAME", help="benchmarks to run, or `all`")
    add("--list", action="store_true", help="list the benchmarks")
    add("--data", type=Path, default=os.environ.get("TSO_DATA", "data"), help="default: $TSO_DATA")
    add("--device", default="cpu", help="where this library runs; peers run on the CPU")
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--quick", action="store_true", help="a smoke run on small problems")
    mode.add_argument("--record", action="store_true", help="write the measurements into docs/")
    return parser


def main(argv: Sequence[str] | None = None, package: str = "benchmarks") -> int:
    parser = make_parser()
    args = parser.parse_args(argv)
    found, unavailable = discover(package)
    for module, error in unavailable.items():
        print(f"{module} is unavailable: {error!r}", file=sys.stderr)
    if args.list or not args.names:
        for name, item in sorted(found.items()):
            print(f"{name:<22} {item.summary}")
        return 0
    if unknown := [name for name in args.names if not matching(name, found)]:
        parser.error(f"no benchmark named {', '.join(unknown)}; see --list")
    settings = Settings(args.data, torch.device(args.device), args.quick, args.record)
    if is_simulated(settings.device) and not args.quick:
        parser.error("there is no CUDA device; with --quick the run takes a simulated one")
    names = dict.fromkeys(name for given in args.names for name in matching(given, found))
    failed = [name for name in names if not run(found[name], found[name].adapted(settings))]
    if "all" in args.names:
        failed += [
            name for name, e in unavailable.items() if not isinstance(e, ModuleNotFoundError)
        ]
    if failed:
        print(f"failed: {', '.join(failed)}", file=sys.stderr)
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
