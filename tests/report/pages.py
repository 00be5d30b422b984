"""A report as a reader meets it."""

import base64
from html.parser import HTMLParser
from xml.etree import ElementTree

from ppk_torch.data import rounding
from ppk_torch.report.blocks import typeset


class Page(HTMLParser):
    """A page's tags, addresses and visible text, and the text inside its plots."""

    def __init__(self, html):
        super().__init__()
        self.tags, self.addresses, self.words = [], [], []
        self.feed(html)
        self.text = " ".join("".join(self.words).split())
        self.plot_text = {
            text
            for address in self.addresses
            if address.startswith("data:image/svg+xml")
            for text in ElementTree.fromstring(base64.b64decode(address.split(",")[1])).itertext()
        }

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self.addresses += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        if self.lasttag != "style":
            self.words.append(data)


def section(html, name):
    """The text from the start of the section with that id to the next end of one."""
    start = html.index(f'<section id="{name}"')
    return Page(html[start : html.index("</section>", start)]).text


def shown_interval(table, name):
    """One row's interval, rounded as the surest of the table's is."""
    margin = (table["upper"] - table["estimate"]).min()
    return typeset(rounding.interval(table.loc[name], rounding.supported(margin)))


def headline(html):
    return Page(
        html[html.index('<div class="headline">') : html.index('<div class="warnings"')]
    ).text
