"""The dashboard's measure, in chromium."""

import shutil
import time
from functools import partial

from playwright.async_api import Page, async_playwright

from benchmarks.load import Timings, in_parallel, report_slowdown
from benchmarks.rig import Rig
from benchmarks.tracking import sample

_TYPE_AND_PAINT = """async text => {
    const filter = document.querySelector("input[type=search]");
    filter.value = text;
    filter.dispatchEvent(new Event("input"));
    await new Promise(resolve => requestAnimationFrame(() => setTimeout(resolve)));
}"""


async def dashboard(rig: Rig) -> None:
    """From a key typed in the filter to the list painted again."""

    async def typing(page: Page, count: int) -> tuple[Timings, float]:
        instance, timings = await rig.service(), Timings()
        await in_parallel(partial(instance.call, "POST", "/v1/requests", sample()) for _ in range(count))
        began = time.perf_counter()
        await page.goto(instance.url)
        await page.locator(".tile.waiting b", has_text=f"{count:,}").wait_for(timeout=120_000)
        loading = time.perf_counter() - began
        for text in ("s", "sq", "", "back") * 15:
            await timings.time(partial(page.evaluate, _TYPE_AND_PAINT, text))
        return timings, loading

    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=shutil.which("chromium"), args=["--no-proxy-server"])
        many, loading = await typing(await browser.new_page(), rig.size(10_000))
        few, _ = await typing(await browser.new_page(), 100)
        await browser.close()
    measure = f"A keystroke on the dashboard with 10,000 in flight, which loaded in {loading:.1f} s"
    report_slowdown(measure, "stays quick", with_10000=many, with_100=few)


MEASURES = (dashboard,)
