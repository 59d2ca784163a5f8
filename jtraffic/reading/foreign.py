"""Binary formats that are not read, each with the command that converts it."""

import re

from jtraffic.errors import InputError

_BY_FIRST_BYTES = {
    rb"\x0c\xa5[\x01-\x03]\x00|\xa5\x0c\x00[\x01-\x03]": ("a file of nfcapd", "nfdump -r FILE -o csv"),
    rb"\xde\xad\xbe\xef": ("a file of SiLK", "rwcut --delimited=, FILE"),
    rb"\x07tae|eat\x07": ("a file of blktrace", "blkparse -i FILE"),
    rb"snoop\x00|GMBU\x00|RTSS\x00|XCP\x00": ("a capture of another kind than pcap", "editcap -F pcapng FILE -"),
    rb"PERFILE2": ("a recording of perf", "perf script -i FILE"),
    rb"LPKSHHRH": ("a journal of systemd", "journalctl --file FILE -o json"),
    rb"ElfFile\x00": ("an event log of Windows", "Get-WinEvent -Path FILE | ConvertTo-Csv"),
    rb"\xfebin": ("a binary log of MySQL", "mysqlbinlog FILE"),
    rb"SQLite format 3\x00": ("an SQLite database", "sqlite3 -header -csv FILE 'select * from TABLE'"),
    rb"ARROW1\x00": ("an Arrow file", "polars.read_ipc(FILE).write_csv()"),
    rb"Obj\x01": ("an Avro file", "polars.read_avro(FILE).write_csv()"),
    rb"\x00...ftyp|\x1a\x45\xdf\xa3": ("a video", "ffprobe -v error -show_packets -of compact FILE"),
    rb"7z\xbc\xaf|Rar!\x1a": ("a 7z or RAR archive", "7z e -so FILE"),
    rb"\x04\x22\x4d\x18": ("compressed with LZ4", "lz4 -dc FILE"),
}


def refuse_foreign(head: bytes) -> None:
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("this is a spreadsheet or another office document; save the sheet as CSV")
    for magic, (kind, command) in _BY_FIRST_BYTES.items():
        if re.match(magic, head, re.DOTALL):
            raise InputError(f"this is {kind}, which jtraffic does not read; save and read the output of `{command}`")
