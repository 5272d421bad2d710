"""The report's colours, labels and downloads, in real Chromium."""

import csv
from collections import defaultdict
from itertools import combinations
from pathlib import Path
from xml.etree import ElementTree

import pytest

import sidehop
from emulator.results.report.colours import SOURCES, policy_colours
from emulator.results.report.drawing import Axis, Line, line_chart
from tests.support.browser import browser_page

ODD_NAME = "=a policy <b> & its\x07 very long name, the WORST of them"
BOXES = """svgs => svgs.map(svg => [svg, ...svg.querySelectorAll("text")].map(
    one => ({...one.getBoundingClientRect().toJSON(), text: one === svg ? "" : one.textContent})))"""


class Odd(sidehop.Policy):
    name = ODD_NAME

    def seeds(self, demand, helpers, slots):
        return 0 * demand


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    """Its path, and its runs. A relay carries a film between three nodes with names as wide as a graph."""
    folder = tmp_path_factory.mktemp("report")
    ann, bob, cat = (f"the device of {name}, " + "with a long name " * 2 for name in ("ann", "bob", "cat"))
    meetings = [(1, 9, ann, bob), (300, 310, bob, cat), (600, 610, bob, ann), (5000, 5001, "x", "y")]
    tables = {
        "trace": [("start", "end", "a", "b"), *meetings],
        "requests": [("time", "node", "content"), (100, ann, "film"), (100, "x", "film"), (100, cat, "film")],
        "placement": [("node", "content"), (cat, "film")],
    }
    for name, rows in tables.items():
        with (folder / name).open("w") as file:
            csv.writer(file).writerows(rows)
    runs = sidehop.emulate(
        policy=["uniform", "static", "lru", "push-and-track", Odd(), "paper"],
        patience="20m",
        ideal_links=True,
        report=folder / "report.html",
        **{name: folder / name for name in tables},
    )
    return folder / "report.html", runs


async def assert_legible(page, selector):
    for frame, *labels in await page.eval_on_selector_all(selector, BOXES):
        for one in labels:
            assert frame["left"] - 1 <= one["left"] and one["right"] <= frame["right"] + 1, one["text"]
        for one, other in combinations(labels, 2):
            across = min(one["right"], other["right"]) - max(one["left"], other["left"])
            up = min(one["bottom"], other["bottom"]) - max(one["top"], other["top"])
            assert min(across, up) < 0.5, (one["text"], other["text"])


async def test_a_colour_has_one_meaning_labels_are_clear_and_each_chart_can_be_saved(report):
    path, runs = report
    async with browser_page() as page:
        await page.goto(path.as_uri())
        keys = await page.eval_on_selector_all(
            ".key circle, #replay .legend i:not(.asked)",
            """marks => marks.map(one => [
                getComputedStyle(one)[one.tagName === "I" ? "backgroundColor" : "fill"],
                one.parentNode.textContent.replace(", carrying", "")])""",
        )
        meanings = defaultdict(set)
        for colour, meaning in keys:
            meanings[colour].add(meaning)
        assert len(meanings) == len(set.union(*meanings.values())) == sum(map(len, meanings.values())) > 10
        assert await page.locator("#names text").count() == 3
        await assert_legible(page, "svg")

        saved = {}
        for link in await page.locator("figure a").all():
            async with page.expect_download() as waiting:
                await link.click()
            download = await waiting.value
            saved[download.suggested_filename] = Path(await download.path()).read_text()
            await page.wait_for_timeout(150)  # Chromium drops the eleventh download in a second.
        assert len(saved) == 12 and page.troubles == []

    for name in (name for name in saved if name.endswith(".svg")):
        texts = [one.text for one in ElementTree.fromstring(saved[name]).findall(".//{*}text")]
        assert texts[0].lower() == name[:-4].replace("-", " ") and any("paper" in text for text in texts)
    rows = list(csv.DictReader(saved["failure-against-patience.csv"].splitlines()))
    assert {
        row["policy"].lstrip("'"): float(row["value"])
        for row in rows
        if row["measure"] == "failure" and float(row["patience_h"]) > 0.3
    } == pytest.approx({run["policy"]: run["failure_rate"] for run in runs})
    assert f"'{ODD_NAME}" in {row["policy"] for row in rows}, "a spreadsheet must not run it"
    assert f"paper,relay,{runs[-1]['bytes']['relay']}\n" in saved["bytes-by-source.csv"]
    assert runs[-1]["bytes"]["relay"]


@pytest.mark.long
async def test_the_labels_of_large_numbers_keep_clear_of_each_other():
    lines = [Line("paper", "#0072b2", "sent", [(1, 1)])]
    axes = [Axis("rank", 2**20, doubles=True), Axis("helpers", 5_000_000), Axis("hours", 0.0007)]
    async with browser_page() as page:
        await page.set_content("".join(line_chart(lines, x, axes[1]).file("Load") for x in axes))
        await assert_legible(page, "svg")


def test_any_number_of_policies_have_colours_of_their_own():
    colours = policy_colours([*map(str, range(40)), "paper"])
    assert len({*colours.values(), *SOURCES.values()}) == 41 + len(SOURCES)
    assert colours["paper"] == policy_colours(["paper"])["paper"]


def test_a_run_on_radios_has_their_table(report, tmp_path):
    path = tmp_path / "radios.html"
    (run,) = sidehop.emulate(radios="hotspot", policy=Odd(), nodes=3, until="12h", patience="1h", report=path)
    table = path.read_text("utf-8").partition('id="radios"')[2].partition("</table>")[0]
    assert f"<td>{run['radios']['energy_j_per_day']:,.0f}</td>" in table and "&lt;b&gt;" in table
    assert 'id="radios"' not in report[0].read_text("utf-8")
