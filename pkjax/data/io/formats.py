"""Telling a file's format by its content, and naming those that are not read."""

import io
import re
import zipfile
from enum import StrEnum


class Format(StrEnum):
    TEXT = "text"
    GZIP = "gzip"
    BZIP2 = "bzip2"
    XZ = "xz"
    ZIP = "zip"
    XLSX = "XLSX"
    XLS = "XLS"
    ODS = "ODS"
    STATA = "Stata"
    SAS = "SAS transport"
    PARQUET = "Parquet"


_SAMPLE = 2**16
_SIGNATURES = {
    rb"\x1f\x8b": Format.GZIP,
    rb"BZh\d1AY": Format.BZIP2,
    rb"\xfd7zXZ": Format.XZ,
    rb"PK(\x03\x04|\x05\x06)": Format.ZIP,
    rb"\xd0\xcf\x11\xe0": Format.XLS,
    rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01[\x00-\x20]": Format.STATA,
    rb"HEADER RECORD\*{7}LIBRARY HEADER": Format.SAS,
    rb"PAR1[\x00-\x1f]": Format.PARQUET,
}
_SAVE = "Save the table as CSV"
_FROM_R = "Save the table with write.csv"
_UNREAD = {
    rb"\x28\xb5\x2f\xfd": "compressed by Zstandard. Unpack it",
    rb"\x1f\x9d": "compressed by Unix compress. Unpack it",
    rb"\x04\x22\x4d\x18": "compressed by LZ4. Unpack it",
    rb"7z\xbc\xaf": "a 7-Zip archive. Unpack it",
    rb"Rar!\x1a": "a RAR archive. Unpack it",
    rb"(?s).{257}ustar[\x00 ]": "a tar archive. Unpack it",
    rb"RD[XAB][23]\n": f"an R workspace (RData). {_FROM_R}",
    rb"X\n\x00\x00\x00[\x02\x03]": f"an R object (RDS). {_FROM_R}",
    rb"\$FL[23]@": f"an SPSS file. {_SAVE}",
    rb"\x00{12}\xc2\xea\x81\x60": f"a SAS data set (sas7bdat). {_SAVE}",
    rb"HEADER RECORD\*{7}LIBV8": f"a SAS transport file of version 8, and 5 is read. {_SAVE}",
    rb"\*\*COMPRESSED\*\*": f"a SAS CPORT file. {_SAVE}",
    rb"ARROW1\x00|FEA1[\x00-\x1f]": "a Feather (Arrow) file. Save the table as Parquet or CSV",
    rb"ORC[\x00-\x09\x0b\x0c\x0e-\x1f]": f"an ORC file. {_SAVE}",
    rb"Obj\x01": f"an Avro file. {_SAVE}",
    rb"MATLAB \d\.\d MAT": f"a MATLAB file. {_SAVE}",
    rb"\x89HDF": f"an HDF5 or netCDF file. {_SAVE}",
    rb"CDF[\x01\x02\x05]": f"a netCDF file. {_SAVE}",
    rb"\x93NUMPY": f"a NumPy array. {_SAVE}",
    rb"\x80[\x02\x03][c(\]}]|\x80[\x04\x05]\x95": f"a Python pickle. {_SAVE}",
    rb"SQLite format": f"an SQLite database. {_SAVE}",
    rb"(?s).{4}Standard (Jet|ACE) DB": f"an Access database. {_SAVE}",
    rb"%PDF-": f"a PDF document. {_SAVE}",
    rb"\{\\rtf": f"an RTF document. {_SAVE}",
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|II\*\x00|MM\x00\*": f"a picture. {_SAVE}",
    rb'(\xef\xbb\xbf)?\s*((\[\s*)?\{\s*"|\[\s*\[)': f"JSON. {_SAVE}",
    rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html|table)": f"a web page or XML. {_SAVE}",
}
_UNREAD_BY_PART = {
    r"xl/workbook\.bin": "a binary workbook (XLSB). Save it as XLSX or CSV",
    r"word/document\.xml": f"a Word document. {_SAVE}",
    r"ppt/presentation\.xml": f"a PowerPoint file. {_SAVE}",
    r"Index/Document\.iwa": "an Apple Numbers or Pages file. Export it as XLSX or CSV",
    r"[^/]*\.npy": f"a NumPy archive (npz). {_SAVE}",
}


def format_of(data: bytes) -> Format:
    """The format of a file, or an error that names one that is not read."""
    head = data[:_SAMPLE]
    for signature, found in _SIGNATURES.items():
        if re.match(signature, head):
            return _format_of_archive(data) if found == Format.ZIP else found
    for signature, what in _UNREAD.items():
        if re.match(signature, head):
            raise ValueError(f"The input is {what} first.")
    return Format.TEXT


def damaged(what: str, error: BaseException) -> ValueError:
    """The error for a file that a library could not read."""
    cause = " ".join(str(error).split())[:200] or type(error).__name__
    return ValueError(f"The {what} is damaged or cut off ({cause}). Save or fetch it again.")


def _format_of_archive(data: bytes) -> Format:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            parts = archive.namelist()
            if any(part.header_offset < 0 for part in archive.infolist()):
                raise zipfile.BadZipFile("its directory points outside it")
    except (zipfile.BadZipFile, NotImplementedError, ValueError) as error:
        raise damaged("workbook or archive", error) from None
    if "xl/workbook.xml" in parts:
        return Format.XLSX
    if "content.xml" in parts:
        return Format.ODS
    for part, what in _UNREAD_BY_PART.items():
        if any(re.fullmatch(part, name) for name in parts):
            raise ValueError(f"The input is {what} first.")
    return Format.ZIP
