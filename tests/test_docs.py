import doctest
import inspect
import re
import sys
import tomllib
import types

import pytest

import jaxstein as js
from jaxstein.workflows.config import config_from
from tests.helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] * ("```python" in page.read_text()))
        for page in PAGES
    ],
)
def test_a_pages_code_runs_and_its_links_lead_somewhere(page, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    text, module = page.read_text(), types.ModuleType("page")
    monkeypatch.setitem(sys.modules, "page", module)
    for language, code in re.findall(r"```(python|toml)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            exec(code, module.__dict__)
        else:
            config_from(tomllib.loads(code))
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
    assert len(signatures) > 40
    for name, text in signatures:
        parameters, after_star, places = inspect.signature(PUBLIC[name]).parameters, False, []
        for word in filter(None, (item.partition("=")[0].strip() for item in text.split(","))):
            after_star |= word == "*"
            if word.isidentifier() and word != "n":
                assert (parameters[word].kind is inspect.Parameter.KEYWORD_ONLY) == after_star, (name, word)
                places.append(list(parameters).index(word))
        assert places == sorted(places), name
