"""Files in each format, built in memory."""

import datetime
import io
import struct
import tempfile
import zipfile
from itertools import accumulate
from pathlib import Path
from xml.sax.saxutils import escape

import openpyxl
import pyreadstat
import xlwt

DURATION = "[h]:mm:ss"
FORMATS = {datetime.datetime: "dd/mm/yyyy hh:mm", datetime.time: "hh:mm"}


def values(table):
    return {name: table.column(name)[0].tolist() for name in table.names}


def written(write):
    file = io.BytesIO()
    write(file)
    return file.getvalue()


def zipped(**members):
    def write(file):
        with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, content in members.items():
                archive.writestr(name, content)

    return written(write)


def workbook(hidden=(), **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        sheet.sheet_state = "hidden" if name in hidden else "visible"
        for row in rows:
            sheet.append(row)
    return written(book.save)


def xls(hidden=(), dates_1904=False, **sheets):
    book = xlwt.Workbook()
    book.dates_1904 = dates_1904
    styles = {kind: xlwt.easyxf(num_format_str=form) for kind, form in FORMATS.items()}
    for name, rows in sheets.items():
        sheet = book.add_sheet(name)
        sheet.visibility = int(name in hidden)
        for i, row in enumerate(rows):
            for j, cell in enumerate(row):
                if isinstance(cell, datetime.timedelta):
                    days = cell / datetime.timedelta(1)
                    sheet.write(i, j, days, xlwt.easyxf(num_format_str=DURATION))
                elif cell == "#DIV/0!":
                    sheet.row(i).set_cell_error(j, cell)
                elif cell is not None:
                    sheet.write(i, j, cell, styles.get(type(cell), xlwt.Style.default_style))
    return written(book.save)


def ods_cell(cell, times=1):
    def typed(kind, attribute, value):
        return f'office:value-type="{kind}" office:{attribute}="{value}"', "<text:p>shown</text:p>"

    if cell is None:
        attributes, inside = "", ""
    elif isinstance(cell, bool):
        attributes, inside = typed("boolean", "boolean-value", str(cell).lower())
    elif isinstance(cell, datetime.datetime):
        attributes, inside = typed("date", "date-value", cell.isoformat())
    elif isinstance(cell, datetime.time):
        attributes, inside = typed("time", "time-value", f"PT{cell:%HH%MM%SS}")
    elif isinstance(cell, datetime.timedelta):
        attributes, inside = typed("time", "time-value", f"PT{cell.total_seconds() / 3600:.0f}H")
        attributes += ' table:style-name="elapsed"'
    elif cell == "#DIV/0!":
        attributes, inside = typed("string", "string-value", "")
        attributes += ' calcext:value-type="error"'
    elif isinstance(cell, str):
        attributes, inside = 'office:value-type="string"', f"<text:p>{escape(cell)}</text:p>"
    else:
        attributes, inside = typed("float", "value", cell)
    attributes += f' table:number-columns-repeated="{times}"'
    return f"<table:table-cell {attributes}>{inside}</table:table-cell>"


def ods_row(cells, times=1):
    """Cells are values, or XML as bytes."""
    inside = "".join(c.decode() if isinstance(c, bytes) else ods_cell(c) for c in cells)
    return f'<table:table-row table:number-rows-repeated="{times}">{inside}</table:table-row>'


def ods(hidden=(), prologue="", manifest="", **sheets):
    """Rows are lists of cells, or XML. As in LibreOffice, empty cells fill the rest of a sheet."""
    tables = "".join(
        f'<table:table table:name="{name}" table:style-name="{"off" * (name in hidden)}">'
        + "".join(row if isinstance(row, str) else ods_row(row) for row in rows)
        + ods_row([ods_cell(None, 16_384).encode()], 1_048_000)
        + "</table:table>"
        for name, rows in sheets.items()
    )
    spaces = " ".join(
        f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"'
        for name in ("office", "table", "text", "style", "number", "calcext")
    )
    content = (
        f"{prologue}<office:document-content {spaces}><office:automatic-styles>"
        '<style:style style:name="off"><style:table-properties table:display="false"/>'
        '</style:style><number:time-style style:name="N1" number:truncate-on-overflow="false"/>'
        '<style:style style:name="elapsed" style:data-style-name="N1"/></office:automatic-styles>'
        f"<office:body><office:spreadsheet>{tables}</office:spreadsheet></office:body>"
        "</office:document-content>"
    )
    return zipped(**{"content.xml": content, "META-INF/manifest.xml": manifest})


def by_path(write):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "data")
        write(str(path))
        return path.read_bytes()


def sav(frame, **settings):
    return by_path(lambda path: pyreadstat.write_sav(frame, path, **settings))


def dta(frame, variable_value_labels):
    labels = variable_value_labels
    return written(lambda file: frame.to_stata(file, write_index=False, value_labels=labels))


def xpt(frame, **settings):
    return by_path(lambda path: pyreadstat.write_xport(frame, path, **settings))


def sas7bdat(frame, variable_format=(), n_rows=None):
    """The 32-bit layout, with a page of metadata and a page of rows. Every cell has 8 bytes."""
    texts = bytearray(8)

    def place(text):
        texts.extend(text.encode())
        return struct.pack("<3H", 0, len(texts) - len(text), len(text))

    def listed(signature, content):
        return struct.pack("<iH", signature, len(content) + 8) + bytes(6) + content + bytes(8)

    def page(kind, n_blocks, n_pointers, content):
        head = bytes(16) + struct.pack("<4H", kind, n_blocks, n_pointers, 0)
        return (head + content).ljust(size, b"\0")

    def cell(value):
        return value.encode().ljust(8) if isinstance(value, str) else struct.pack("<d", value)

    size, width, forms = 1 << 13, 8 * frame.shape[1], dict(variable_format)
    names = b"".join(place(name) + bytes(2) for name in frame)
    kinds = [1 if kind.kind in "fi" else 2 for kind in frame.dtypes]
    cells = b"".join(struct.pack("<2I2xBx", 8 * j, 8, kind) for j, kind in enumerate(kinds))
    formats = [
        struct.pack("<i30x", -1026) + place(forms.get(name, "")) + bytes(12) for name in frame
    ]
    blocks = [
        struct.pack("<I16x2I452x", 0xF7F7F7F7, width, n_rows or len(frame)),
        struct.pack("<2I4x", 0xF6F6F6F6, frame.shape[1]),
        listed(-3, bytes(texts[8:])),
        listed(-1, names),
        listed(-4, cells),
        *formats,
    ]
    starts = accumulate(map(len, blocks), initial=24 + 12 * len(blocks))
    pointers = b"".join(
        struct.pack("<2I4x", at, len(own)) for own, at in zip(blocks, starts, strict=False)
    )
    header = bytearray(1024)
    header[12:40] = bytes.fromhex("c2ea8160b31411cfbd92080009c7318c181f10112200002200010031")
    header[70] = 20  # UTF-8
    header[196:224] = struct.pack("<3I8x8s", len(header), size, 2, b"9.0401M0")
    rows = b"".join(cell(value) for row in frame.itertuples(index=False) for value in row)
    metadata = page(0, len(blocks), len(blocks), pointers + b"".join(blocks))
    return bytes(header) + metadata + page(0x100, len(frame), 0, rows)
