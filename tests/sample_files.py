"""The contents of small files, for the tests of the readers."""

import io

import openpyxl


def rows(table, form="{} ", end=""):
    return "".join("".join(map(form.format, row)) + end + "\n" for row in table)


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, table in sheets.items():
        sheet = book.create_sheet(name)
        for row in table:
            sheet.append(list(row))
    book.save(file := io.BytesIO())
    return file.getvalue()


def saved(path, contents):
    path.write_bytes(contents if isinstance(contents, bytes) else contents.encode())
    return path
