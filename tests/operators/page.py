"""The dashboard's page, as an operator sees and works it."""

from functools import partial

from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.common.by import By
from selenium.webdriver.support.ui import Select

from operators.rig import wait_for

VISIBLE_TEXTS = """
const found = [...document.querySelectorAll(arguments[0])];
return found.filter((element) => element.checkVisibility()).map((element) => element.innerText);
"""
CELLS = """
return [...document.querySelector(arguments[0]).rows].map((tr) => [...tr.cells].map((td) => td.innerText));
"""
# Counts a canvas's pixels that are drawn on, and those of a strong colour.
PIXELS = """
const canvas = document.querySelector(arguments[0]);
const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
let [drawn, strong] = [0, 0];
for (let k = 0; k < data.length; k += 4) {
  if (data[k + 3] < 200) continue;
  drawn++;
  strong += Math.max(data[k], data[k + 1], data[k + 2]) - Math.min(data[k], data[k + 1], data[k + 2]) > 120;
}
return { drawn, strong };
"""


class Page:
    def __init__(self, driver):
        self.driver = driver

    def open(self, url):
        self.driver.get(url)
        self.wait_until(stale=False)
        self.sees("#setpoint-rows", "Highfell Hydro")
        return self

    def text(self, selector):
        return "\n".join(self.driver.execute_script(VISIBLE_TEXTS, selector))

    def sees(self, selector, words):
        wait_for(lambda: words in self.text(selector), f"{words!r} in {selector}")

    def wait_until(self, *, stale):
        wait_for(lambda: bool(self.driver.find_elements(By.CSS_SELECTOR, "body.stale")) == stale, f"{stale=}")

    def find(self, selector):
        return wait_for(lambda: self.driver.find_elements(By.CSS_SELECTOR, selector), selector)[0]

    def press(self, label):
        path = f'//button[normalize-space()="{label}"]'
        buttons = partial(self.driver.find_elements, By.XPATH, path)
        wait_for(lambda: next((each for each in buttons() if each.is_displayed()), None), label).click()

    def type(self, *keys):
        ActionChains(self.driver).send_keys(*keys).perform()

    def pixels(self, selector):
        return self.driver.execute_script(PIXELS, selector)

    def picture(self):
        """The diagram, once what was asked of it has been drawn."""
        script = (
            "requestAnimationFrame(() => requestAnimationFrame(() => arguments[1](arguments[0].toDataURL())))"
        )
        return self.driver.execute_async_script(script, self.find("#grid-layer"))

    def go_to(self, query, name):
        self.type("/", query, Keys.ENTER)
        self.sees("#details-name", name)

    def choose(self, selector, label):
        Select(self.find(selector)).select_by_visible_text(label)

    def figures(self, term):
        """The selection's first line with this term, by the columns' headings; None for a dash."""
        (_, *headings), *lines = self.driver.execute_script(CELLS, "#details-figures")
        cells = next((cells for first, *cells in lines if first.startswith(term)), ())
        cells = [cell.replace(",", "").replace("\N{MINUS SIGN}", "-") for cell in cells]
        values = [None if cell == "\N{EN DASH}" else float(cell) for cell in cells]
        return dict(zip(headings, values, strict=False))
