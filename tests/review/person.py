"""Works the page with a mouse and keys."""

import time

import numpy as np
from playwright.sync_api import expect


class Person:
    def __init__(self, browser, link):
        self.page = browser.new_page()
        self.page.goto(link)

    def until(self, condition):
        deadline = time.monotonic() + 120
        while not self.page.evaluate(f"Boolean({condition})"):
            assert time.monotonic() < deadline, (condition, self.page.inner_text("aside"))
            self.page.wait_for_timeout(50)

    def plot(self):
        """Wait for a plot to open, and return it as the page has it."""
        self.until("editor.plot")
        return self.page.evaluate("editor.plot")

    def on_screen(self, at):
        point = self.page.evaluate("([x, y]) => view.map.latLngToContainerPoint([y, x])", list(map(float, at)))
        return np.add((point["x"], point["y"]), (self.page.locator("#map").bounding_box()["x"], 0)).tolist()

    def hover(self, at):
        self.page.mouse.move(*self.on_screen(at))

    def click(self, at):
        self.page.mouse.click(*self.on_screen(at))

    def drag(self, start, end):
        self.hover(start)
        self.page.mouse.down()
        self.hover(end)
        self.page.mouse.up()

    def press(self, key):
        self.page.keyboard.press(key)

    def saved(self):
        expect(self.page.locator("#saved")).to_have_text("Saved")

    def run(self, button, job):
        self.page.click(button)
        self.until(f"panel.isRunning('{job}')")
        self.until(f"!panel.isRunning('{job}')")
        assert self.page.locator(f"#job-{job} .error").all_inner_texts() == []
