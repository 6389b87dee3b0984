"""The report in headless Chromium. Without that browser and its driver, these tests skip."""

import base64
import json
import os
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread
from samples import logged, make_counts, quiet
from selenium import webdriver
from selenium.webdriver.support.select import Select
from selenium.webdriver.support.wait import WebDriverWait

import scsel

GENE, CLUSTER = "<script>alert(1)</script>", '"><img src=x onerror=alert(1)> $x^$'
FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --disable-dev-shm-usage --window-size=1200,1000"
)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A report in which one cluster has more markers than its table shows."""
    adata = make_counts(1400, 700, 14)
    adata.X = adata.X.multiply(
        1 + 2 * (adata.obs[["type"]].to_numpy() == 1) * (np.arange(700) > 400)
    ).tocsr()
    adata.obs["sample"] = np.arange(1400) % 6
    adata.obs["donor"] = adata.obs["sample"] // 2
    adata.obs["arm"] = np.where(adata.obs["sample"] % 2, "drug", "ctrl")
    rises = (adata.obs[["arm"]].to_numpy() == "drug") * (np.arange(700) == 300)
    counts = adata.X.multiply(1 + 7 * rises).tocsr()
    adata = logged(adata, 20)
    adata.layers["counts"] = counts
    adata.var_names = [GENE, *adata.var_names[1:]]
    scsel.tl.refine_clusters(adata, "leiden", batch_key="sample", donor_key="donor")
    adata.obs["refined"] = adata.obs["refined"].cat.rename_categories({"C": CLUSTER})
    angles = 2 * np.pi * adata.obs["refined"].cat.codes.to_numpy() / 14
    adata.obsm["X_umap"] = np.c_[np.cos(angles), np.sin(angles)] + adata.obsm["X_pca"][:, -2:] / 100
    with quiet():
        scsel.tl.compare_conditions(adata, "refined", "arm")
    return scsel.write_report(adata, tmp_path_factory.mktemp("report")).parent


@pytest.fixture(scope="module")
def browser(folder):
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    driver = shutil.which("chromedriver")
    if not chromium or not driver:
        pytest.skip("chromium and chromedriver are not on the PATH")
    options = webdriver.ChromeOptions()
    options.binary_location = chromium
    is_root = hasattr(os, "geteuid") and os.geteuid() == 0  # Chromium has no sandbox for root
    for flag in [*FLAGS.split(), f"--user-data-dir={folder / 'profile'}"] + [
        "--no-sandbox"
    ] * is_root:
        options.add_argument(flag)
    options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as opened:
        opened.get("about:blank")
        opened.get_log("performance")  # drops those of the browser's own start page
        opened.get((folder / "index.html").as_uri())
        yield opened


def texts(browser, selector):
    script = "return [...document.querySelectorAll(arguments[0])].map(own => own.textContent)"
    return browser.execute_script(script, selector)


def test_the_page_works_offline(browser, folder):
    events = [json.loads(entry["message"])["message"] for entry in browser.get_log("performance")]
    requested = {
        event["params"]["request"]["url"]
        for event in events
        if event["method"] == "Network.requestWillBeSent"
    }
    assert {url for url in requested if not url.startswith("data:")} == {browser.current_url}
    widths = browser.execute_script("return [...document.images].map(i => i.naturalWidth)")
    assert len(widths) == len(list(folder.glob("*.png"))) > 5
    assert all(widths)
    assert GENE in texts(browser, ".markers td:first-child")
    assert CLUSTER in texts(browser, "#overview a")
    assert CLUSTER in texts(browser, "#legend button")
    assert len(browser.find_elements("tag name", "script")) == 1
    assert browser.get_log("browser") == []


def test_tables_sort(browser):
    table = "#cluster-0 .markers:first-child"
    for is_descending in (False, True):
        browser.find_elements("css selector", f"{table} th button")[-1].click()
        pvals = [float(text.lstrip("<")) for text in texts(browser, f"{table} td:last-child")]
        assert pvals == sorted(pvals, reverse=is_descending)
        assert pvals[0] != pvals[-1]


def look_up(browser, gene):
    search = browser.find_element("id", "find-gene")
    search.clear()
    search.send_keys(gene)
    WebDriverWait(browser, 10).until(lambda _: gene.lower() in texts(browser, "#found")[0].lower())
    columns = [texts(browser, f"#hits td:nth-child({k})") for k in range(1, 6)]
    return texts(browser, "#found")[0], list(zip(*columns, strict=True))


def test_the_lookup_agrees_with_the_tables(browser, folder):
    markers = pd.read_csv(folder / "markers.csv")
    markers["rank"] = markers.groupby("group").cumcount() + 1
    assert markers["rank"].max() > 150
    for gene in ("G1", "g13", GENE, markers["names"][markers["rank"].idxmax()]):
        rows = [row for row in look_up(browser, gene)[1] if "yes" in row[3]]
        assert [(row[0], int(row[1]), row[3]) for row in rows] == [
            (own.group, pytest.approx(100 * own.pct_nz_group, abs=0.6), f"yes, number {own.rank}")
            for own in markers[markers["names"].str.lower() == gene.lower()].itertuples()
        ]
    status, rows = look_up(browser, "G300")
    genes = pd.read_csv(folder / "conditions.csv").query("names == 'G300'")
    assert "In drug against ctrl it rises in A, " in status
    changes = [float(row[4].split("FC ")[1].split(",")[0]) for row in rows]
    np.testing.assert_allclose(changes, genes["logfoldchanges"], atol=0.06)
    assert "was measured" in look_up(browser, "G350")[0]
    assert look_up(browser, "G9999") == ("These data have no gene with the name G9999.", [])


def test_the_clusters_sort_by_separation_and_go_back(browser):
    before = texts(browser, "#overview td:first-child")
    browser.find_element("xpath", "//*[@id='overview']//button[.='Separation']").click()
    separations = [float(text) for text in texts(browser, "#overview td:nth-child(5)")]
    assert separations == sorted(separations)
    assert texts(browser, "#overview td:first-child") != before
    browser.find_element("id", "unsort").click()
    assert texts(browser, "#overview td:first-child") == before


def test_the_map_is_saved_with_its_legend(browser, tmp_path):
    behaviour = {"behavior": "allow", "downloadPath": str(tmp_path)}
    browser.execute_cdp_cmd("Browser.setDownloadBehavior", behaviour)
    browser.find_element("id", "save-map").click()
    WebDriverWait(browser, 10).until(lambda _: (tmp_path / "map.png").exists())
    legend = imread(tmp_path / "map.png")[:, 1210:1211, :3]
    assert len(np.unique(legend, axis=0)) == 14 + 1  # and white


def test_the_methods_are_copied_and_an_address_opens_its_panel(browser):
    browser.execute_script("navigator.clipboard.writeText = async (text) => (window.copied = text)")
    browser.find_element("id", "copy-methods").click()
    copied = browser.execute_script("return window.copied")
    assert copied.startswith(texts(browser, "#methods p")[0])
    assert "Genome Biology" in copied
    panel = browser.find_element("id", "cluster-13")
    assert not panel.get_property("open")
    browser.execute_script("location.hash = 'cluster-13'")
    WebDriverWait(browser, 10).until(lambda _: panel.get_property("open"))


def test_a_cluster_is_picked_on_the_map(browser):
    def n_coloured():
        return browser.execute_script(
            """const context = document.querySelector("canvas").getContext("2d");
            const { data } = context.getImageData(0, 0, 1200, 1100);
            return data.filter((red, k) => k % 4 == 0 && Math.abs(red - data[k + 2]) > 30).length"""
        )

    canvas = browser.find_element("tag name", "canvas")
    browser.execute_script("arguments[0].scrollIntoView()", canvas)
    of_all = n_coloured()
    # The first cluster lies furthest to the right.
    right = round(0.45 * canvas.size["width"])
    webdriver.ActionChains(browser).move_to_element_with_offset(canvas, right, 0).click().perform()
    assert texts(browser, "#picked a") == texts(browser, "[aria-pressed=true]") == ["A"]
    assert 0 < n_coloured() < of_all / 4
    Select(browser.find_element("id", "colour-by")).select_by_visible_text("Sample (sample)")
    assert texts(browser, "#legend button") == [*"012345"]
    browser.find_element("id", "clear-pick").click()
    assert texts(browser, "#picked") == [""]
    Select(browser.find_element("id", "colour-by")).select_by_index(0)
    assert n_coloured() == of_all


def test_print_has_every_column_and_every_clusters_evidence(browser):
    if not shutil.which("pdftotext"):
        pytest.skip("pdftotext is not on the PATH")
    pdf = browser.execute_cdp_cmd("Page.printToPDF", {"preferCSSPageSize": True})["data"]
    line = ["pdftotext", "-raw", "-", "-"]
    text = subprocess.run(line, input=base64.b64decode(pdf), capture_output=True, check=True).stdout
    text = " ".join(text.decode().split())
    assert text.count("It is in population") == text.count("Position between the two sides") == 14
    assert text.count("Adj. p") >= len(texts(browser, ".markers table")) == 28
    assert text.count("valley's p:") == 14
    assert "A against all other cells" in text
    assert "The table is cut after 10." in text


def test_on_a_phone_the_first_tables_genes_can_be_read(browser):
    phone = {"width": 375, "height": 700, "deviceScaleFactor": 2, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", phone)
    width, right = browser.execute_script(
        """const genes = document.querySelector("table .genes").getBoundingClientRect();
        return [document.documentElement.scrollWidth, genes.right]"""
    )
    browser.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})
    assert 0 < right <= width <= 375


def test_without_scripts_there_is_a_map_and_no_dead_control(browser):
    def shown():
        selectors = ("#map img", "#map canvas", "#find-gene", "#copy-methods")
        return [browser.find_element("css selector", own).is_displayed() for own in selectors]

    assert shown() == [False, True, True, True]
    browser.execute_cdp_cmd("Emulation.setScriptExecutionDisabled", {"value": True})
    browser.refresh()
    browser.execute_cdp_cmd("Emulation.setScriptExecutionDisabled", {"value": False})
    without = shown()
    browser.refresh()
    assert without == [True, False, False, False]
