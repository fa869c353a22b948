"""Columns of numbers from text files and workbooks, as people save them.

`csv` splits the lines and openpyxl opens the workbooks. The rest is no library's, because pandas
and NumPy must be told the header's line and the decimal mark, and read a wrong guess as data.
"""
