"""Files in each format, built in memory."""

import datetime
import io
import tempfile
import zipfile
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


def sav(frame, **settings):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "data.sav")
        pyreadstat.write_sav(frame, str(path), **settings)
        return path.read_bytes()
