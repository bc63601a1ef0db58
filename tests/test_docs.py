import doctest
import inspect
import os
import re
import socket
import subprocess
import sys
import tomllib
import types
from pathlib import Path

import pandas as pd
import pytest
from dask.distributed import LocalCluster

import jaxstein as js
from jaxstein.cli.main import EXAMPLE
from jaxstein.workflows.config import config_from
from tests.helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


BLOCK = re.compile(r"```(\w+)\n(.*?)```", re.DOTALL)


class StandInForSlurm(LocalCluster):
    def __init__(self, cores, job_cpu, memory, walltime):
        super().__init__(
            n_workers=1, threads_per_worker=cores, processes=False, memory_limit=0, dashboard_address=None
        )

    def adapt(self, minimum_jobs, maximum_jobs):
        pass


def run_in_a_shell(code):
    """`make` and `pip` set up what is already there. What a block leaves running is stopped."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        code = code.replace("8786", str(free.getsockname()[1]))
    lines = [line for line in code.splitlines() if not line.startswith(("make ", "pip "))]
    script = "\n".join(["set -e", "trap 'kill $(jobs -p) 2>/dev/null || true; wait' EXIT", *lines])
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    subprocess.run(["bash", "-c", script], check=True, env=os.environ | {"PATH": path})


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(
            page, id=page.name, marks=[pytest.mark.slow] * bool(re.search("```(python|sh)", page.read_text()))
        )
        for page in PAGES
    ],
)
def test_a_pages_code_runs_and_its_links_lead_somewhere(page, monkeypatch, tmp_path, request):
    monkeypatch.chdir(tmp_path)
    text, module = page.read_text(), types.ModuleType("page")
    monkeypatch.setitem(sys.modules, "page", module)
    if page.name == "training.md":
        request.getfixturevalue("usual_promotion")  # optax needs it.
    if page.name == "clusters.md":
        monkeypatch.setitem(sys.modules, "dask_jobqueue", types.SimpleNamespace(SLURMCluster=StandInForSlurm))
        day = pd.read_csv(EXAMPLE, comment="#")
        pd.concat([day, day.assign(quote_date="2025-01-07")]).to_csv("history.csv", index=False)
    run = {
        "python": lambda code: exec(code, module.__dict__),
        "toml": lambda code: config_from(tomllib.loads(code)),
        "sh": run_in_a_shell,
    }
    for language, code in BLOCK.findall(text):
        run[language](code)
    for target in re.findall(r"\]\(([^)#:]+)[)#]", text):
        assert (page.parent / target).exists(), target


def test_every_public_name_is_in_the_manual():
    manual = " ".join(page.read_text() for page in PAGES)
    assert [name for name in js.__all__ if not re.search(rf"\b{name}\b", manual)] == []


PUBLIC = {
    name: getattr(space, name)
    for space in (js, js.crossings)
    for name in space.__all__
    if name != "crossings"
}


def test_every_public_name_documents_its_arguments_and_result():
    for name, value in PUBLIC.items():
        text = value.__doc__ or ""
        described = {word for line in re.findall(r"(?m)^ *([\w, ]+):", text) for word in line.split(", ")}
        arguments = set() if value is js.Status else set(inspect.signature(value).parameters)
        assert text and arguments <= described, name
        assert inspect.isclass(value) or "Returns" in described or value.__annotations__["return"] is None, (
            name
        )


@pytest.mark.slow
def test_the_examples_in_docstrings_run():
    runner = doctest.DocTestRunner()
    for name, value in PUBLIC.items():
        runner.run(doctest.DocTestParser().get_doctest(value.__doc__, {"js": js}, name, None, None))
    assert runner.tries > 20 and runner.failures == 0


def test_the_signatures_in_the_manual_match_the_code():
    """A signature may stop early, or skip with an ellipsis, but its names are in order and on the right side of the star."""
    manual = " ".join(page.read_text() for page in PAGES)
    signatures = [
        (name, text) for name, text in re.findall(r"`(\w+)\(([^()`]*)\)`", manual) if name in PUBLIC
    ]
    assert signatures
    for name, text in signatures:
        parameters, after_star, places = inspect.signature(PUBLIC[name]).parameters, False, []
        for word in filter(None, (item.partition("=")[0].strip() for item in text.split(","))):
            after_star |= word == "*"
            if word.isidentifier() and word != "n":
                assert (parameters[word].kind is inspect.Parameter.KEYWORD_ONLY) == after_star, (name, word)
                places.append(list(parameters).index(word))
        assert places == sorted(places), name
