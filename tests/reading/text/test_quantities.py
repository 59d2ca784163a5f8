import pytest

import jtraffic as jt

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["512 B", "1.5 KiB", "2 MiB", "3 kB", "0"], [512, 1_536, 2_097_152, 3_000, 0]),
        (["38 req/s", "1.2K req/s", "120 req/min"], [38, 1_200, 2]),
        (["250ms", "1.5 s", "2 min", "40 µs"], [0.25, 1.5, 120, 4e-5]),
        (["950", "1.5 K", "7", "2 Mil", "8"], [950, 1_500, 7, 2e6, 8]),
        (["1,5 Mb/s", "20 kbps"], [1.5e6, 2e4]),
        (["1,023 B", "1.25 kB"], [1_023, 1_250]),
        ([f"{n} KiB" for n in range(300)], [1_024 * n for n in range(300)]),
    ],
)
def test_units_in_cells(read, cells, values):
    trace = read("gap,value\n" + "".join(f'0.5,"{cell}"\n' for cell in cells))
    assert trace["value"] == pytest.approx(values)


def test_every_column_may_have_units(read):
    assert read("gap,size\n5 ms,1 kB\n2 s,40 B\n").values.tolist() == [[0.005, 1_000], [2, 40]]


def test_a_cell_with_no_unit_is_named(read):
    with pytest.raises(jt.InputError, match="holds '7' at line 3"):
        read("gap,size\n1,1 kB\n1,7\n1,2 kB\n1,3 kB\n")


def test_a_label_that_looks_like_a_quantity_stays_a_label(read):
    text = "gap,size,screen\n1,5,4K\n2,6,8K\n3,7,4K\n"
    assert read(text, group="screen").labels == {"screen": ("4K", "8K")}
    assert read(text, where="screen=4K")["size"].tolist() == [5, 7]


@pytest.mark.parametrize("mark", ["# ", ""])
def test_a_header_may_explain_its_values(read, mark):
    trace = read(f"{mark}time (ms), op [get:0, put:1], size (bytes)\n5,0,10\n25,1,30\n", columns="size")
    assert trace.values.tolist() == [[0.02, 30]]
