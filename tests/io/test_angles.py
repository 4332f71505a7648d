import numpy as np
import pytest

from dbt_lightning.errors import InputError
from dbt_lightning.io.interpretation.angles import read_angles

ANGLES = [-7.5, -2.25, 0, 2.5, 7.5]
TEXTS = [
    "-7.5\n-2.25\n0\n2.5\n7.5",
    "-7.5, -2.25, 0, 2.5, 7.5,\n",
    "-7.5,-2.25,0,2.5,7.5",
    "-7,5 -2,25 0 2,5 7,5",
    "Winkel;-7,5;-2,25;0;2,5;7,5;;",
    "angles = [-7.5, -2.25,\n 0, 2.5, 7.5];",
    "−7.5°\r−2.25°\r0°\r+2.5°\r7.5 °\r",
    "Ángulo\r\n-7,50\r\n-2,25\r\n0,00\r\n2,50\r\n7,50\r\n\r\n",
    '"-7,5"\n"-2,25"\n"0"\n"2,5"\n"7,5"',
    "# from the log\n0 -7.5e0\n1 -2.25\n2 0\n3 2.5 # odd\n4 7.5",
    "Scan 3 of May\n\n番号;かくど\n1;-7,5\n2;-2,25\n;\n3;0\n4;2,5\n5;7,5",
    "file,kV,mAs,Угол\na.tif,28,9.1,-7.5\nb.tif,28,9.3,-2.25\nc.tif,28,9.0,0\nd.tif,28,9.2,2.5\ne.tif,28,9.4,7.5",
    "view\t1\t2\t3\t4\t5\nangle\t-7.5\t-2.25\t0\t2.5\t7.5",
    "n,angle,mAs\n,(deg),(mAs)\n1,-７.５,9\n2,-2.25,8\n3,0,9\n4,2.5,8\n5,7.5,9",
    "angle_rad\n" + "\n".join(str(angle) for angle in np.radians(ANGLES)),
]


@pytest.fixture
def read(tmp_path):
    def run(text, encoding="utf-8", column=None):
        (tmp_path / "angles").write_bytes(text.encode(encoding))
        return read_angles(tmp_path / "angles", column)

    return run


@pytest.mark.parametrize("text", TEXTS)
def test_lists_as_people_save_them(read, text):
    for encoding in ("utf-8", "utf-8-sig", "utf-16"):
        assert read(text, encoding) == pytest.approx(ANGLES)
    assert read("\N{BYTE ORDER MARK}" + text, "utf-16-be") == pytest.approx(ANGLES)


def test_a_lone_counting_column_is_the_angle(read):
    assert read("0\n1\n2\n3") == [0, 1, 2, 3]
    assert read("view,angle\n1,0\n2,1\n3,2") == [0, 1, 2]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no angles"),
        ("angle\nNaN\n0\n5", "Line 2.*'NaN'"),
        ("(5)\n0\n5", "Line 1"),
        ("1,\n2,\n3,\n4,", "no column of angles"),
        ("-5\n0\nfive\n10", "Line 3.*'five'"),
        ("0,5\n1,10\n2,15", "decimal comma"),
        ("-5 28.1\n0 28.4\n5 28.2\n10 28.0", "angle_column="),
        ("-0.26\n-0.13\n0\n0.13\n0.26", "radians"),
        ("n;angle\n1;-5\n2;\n3;5", "Line 3"),
        ("1,about -15.5\n2,0\n3,15.5\n4,31\n", "Line 1 .*about"),
    ],
)
def test_doubt_gets_a_message(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_the_column_can_be_named(read):
    assert read("0,5\n1,10\n2,15", column=2) == [5, 10, 15]
