"""Tables of detections, as far as their scans."""

import gzip

import numpy as np
import pytest

from assocd.core.limits import Limits
from assocd.core.views import Pose
from assocd.files.content import FileError
from assocd.files.recordings.geography import Plane
from assocd.files.recordings.scans import Reading
from assocd.files.recordings.sources import follow_pipe, read_file

PLAIN = "frame,x,y\n0,1.5,-2\n0,1200.25,4\n2,5,6\n"
SCANS = [(0, [[1.5, -2], [1200.25, 4]]), (1, []), (2, [[5, 6]])]


@pytest.fixture
def read(tmp_path):
    def run(content, limits=None, **reading):
        (path := tmp_path / "input").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_file(str(path), Reading(**reading), limits or Limits(), 1 << 26)

    return run


def plain(scans):
    return [(scan.fields["time"], scan.fields["detections"].tolist()) for scan in scans]


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        gzip.compress(PLAIN.encode(), mtime=0),  # or the test's id would differ between workers
        PLAIN.replace("\n", "\r\n").encode("utf-16"),
        "\ufeffsep=;\nFRAME;X;Y\n0;1,5;-2\n0;1.200,25;4\n2;5;6\n;;\n",
        "Frame x y of plots, from 2024\n\nNote,Y [m],Frame No.,Position X (m)\n"
        '"a, b",-2,0,1.5\n,4,0,"1,200.25"\n# lost\nc,6,2.0,5',
        "# frame x y\n0.0e+00 1.5 \N{MINUS SIGN}2\n0 1200.25 4\n2 5 6\n",
        '"frame" "x" "y"\n"1" 0 1.5 -2\n"2" 0 1200.25 4\n"3" 2 5 6\n',
        "x_px\ty_px\tz\tframe\tframe\ttime\n5\t6\t0\t2\t2\t9\n1200.25\t4\t0\t0\t0\t7\n1.5\t-2\t0\t0\t0\t7\n",
        "time,east,north\ns,m,m\n0,1.5,-2\n0,1200.25,4\n1,,\ntime,east,north\n2,5,6\n2,NaN,3\n",
        b"Bj\xf8rn's plots\n" + PLAIN.encode(),
    ],
)
def test_files_as_people_save_them(read, content):
    assert plain(read(content)[1]) == SCANS


def test_rows_are_counted_as_in_the_file_and_times_are_kept_as_given(read):
    reader, scans = read("t,x,y\n2.50,9,9\n\n# remark\n1e0,3,3\n2.5,,\n2.5,1,1\n")
    assert [(scan.given_time, scan.rows.tolist()) for scan in scans] == [("1e0", [1]), ("2.50", [3, 0])]
    assert reader.notes == ["a row without a position gives no detection: line 6"]


@pytest.mark.parametrize(
    ("content", "columns"),
    [
        ("a,b,c\n" + PLAIN[10:], {"frame": "a", "x": "B", "y": "3"}),
        (PLAIN[10:], {"frame": "1", "x": "2", "y": "3"}),
        ("frame,y,x\n" + PLAIN[10:], {"x": "y", "y": "x"}),
        ("frame,x,y,lat,lon\n" + PLAIN[10:].replace("\n", ",0,0\n"), {"x": "2"}),
    ],
)
def test_columns_can_be_named(read, content, columns):
    assert plain(read(content, columns=columns)[1]) == SCANS


def test_frames_with_a_stride_bring_a_note_and_can_be_read_as_times(read):
    reader, scans = read(content := "frame,x,y\n0,1,1\n10,2,2\n30,3,3\n")
    assert len(scans) == 31
    assert "one frame in 10" in reader.notes[0]
    assert "--columns time=1" in reader.notes[0]
    assert [scan.fields["time"] for scan in read(content, columns={"time": "1"})[1]] == [0, 10, 30]


@pytest.mark.parametrize(
    ("first", "second", "seconds", "dates"),
    [
        ("2024-02-28 23:59:59.5", "2024-03-01T00:00:01", 86_401.5, None),
        ("2024-03-31T01:30:00+01:00", "2024-03-31T03:30:00+02:00", 3_600, None),
        ("2024-03-31 01:30:00 UTC", "2024-03-31T01:30:07Z", 7, None),
        ("01/02/2024 10:00", "02/02/2024 10:00", 86_400, "day-first"),
        ("01/02/2024 10:00", "02/02/2024 10:00", 31 * 86_400, "month-first"),
        ("01/02/2024 11:59:00 AM", "01/02/2024 12:01:00 PM", 120, None),
        ("12.01.2024 10:00:00", "13.01.2024 10:00:01", 86_401, None),
        ("1/12/24", "1/13/24", 86_400, None),
        ("2024/01/02", "2024/01/03", 86_400, "day-first"),
        ("31-Jan-2024 10:00:00", "01-Feb-2024 10:00:00", 86_400, None),
        ("20240131235959", "20240201000001", 2, None),
        ("9:59:59.75", "10:00:01", 1.25, None),
        ("02:59.5", "03:01.0", 1.5, None),
        ("0 days 23:00:00", "1 days 01:00:00", 7_200, None),
    ],
)
def test_dates_and_times(read, first, second, seconds, dates):
    _, (early, late) = read(f"time,x,y\n{second},1,1\n{first},2,2\n", dates=dates)
    assert (early.given_time, late.given_time) == (first, second)
    assert late.fields["time"] - early.fields["time"] == seconds


def test_a_column_of_dates_is_joined_to_one_of_times(read):
    _, (early, late) = read("Date,Time,x,y\n2024-01-02,00:00:01,1,1\n2024-01-01,23:59:59,2,2\n")
    assert (early.given_time, early.fields["time"], late.fields["time"]) == (
        "2024-01-01 23:59:59",
        1704153599,
        1704153601,
    )


@pytest.mark.parametrize("header", ["x1,y1,x2,y2", "xmin,ymin,xmax,ymax", "left,top,width,height"])
def test_boxes_with_scores_and_classes(read, header):
    box = "10,20,30,50" if "width" in header else "10,20,40,70"
    reader, (scan,) = read(f"frame,{header},confidence,class\n1,{box},0.5,car\n")
    assert (scan.fields["detections"].tolist(), scan.fields["scores"].tolist()) == ([[10, 20, 40, 70]], [0.5])
    assert reader.classes[scan.fields["classes"][0]] == "car"


def test_points_use_their_scores_unless_all_are_the_same(read):
    assert read("t,x,y,conf\n0,1,1,1\n0,2,2,0.5\n")[1][0].fields["scores"].tolist() == [1, 0.5]
    assert "scores" not in read("t,x,y,conf\n0,1,1,1\n0,2,2,1\n")[1][0].fields


def test_boxes_can_be_given_by_their_centres(read):
    _, (scan,) = read("frame,cx,cy,w,h\n1,25,45,30,50\n", columns={"x": "cx", "width": "w"})
    assert scan.fields["detections"].tolist() == [[10, 20, 40, 70]]


EAST_OF_NORTH, NORTH_OF_EAST = [1, 3**0.5], [3**0.5, 1]  # at a range of 2, by 30 degrees


@pytest.mark.parametrize(
    ("names", "reading", "bearing", "place"),
    [
        ("Range [m],Azimuth (rad)", {}, np.pi / 6, NORTH_OF_EAST),
        ("range_km,bearing_deg", {}, 30, NORTH_OF_EAST),
        ("rng,bearing [\N{DEGREE SIGN}]", {}, -330, NORTH_OF_EAST),
        ("SlantRangeNM,AzDeg", {}, 30, NORTH_OF_EAST),
        ("distance,compass_bearing", {}, 30, EAST_OF_NORTH),
        ("range_nmi,bearing_true", {}, 30, EAST_OF_NORTH),
        ("range,bearing (\N{DEGREE SIGN}T)", {}, 30, EAST_OF_NORTH),
        ("range,bearing \uff08\N{DEGREE SIGN}T\uff09", {}, 30, EAST_OF_NORTH),
        ("range,BRG \N{DEGREE SIGN}M", {}, 30, EAST_OF_NORTH),
        ("range,azimuth (degrees clockwise from north)", {}, 30, EAST_OF_NORTH),
        ("range,true_bearing_rad", {}, np.pi / 6, EAST_OF_NORTH),
        ("range,bearing", {"angles": "radians"}, np.pi / 6, NORTH_OF_EAST),
        ("range,bearing_deg", {"angles": "compass"}, 30, EAST_OF_NORTH),
        ("range,bearing_true", {"angles": "degrees"}, 30, NORTH_OF_EAST),
        ("r,theta_rad", {"columns": {"range": "r", "bearing": "3"}}, np.pi / 6, NORTH_OF_EAST),
    ],
)
def test_ranges_and_bearings(read, names, reading, bearing, place):
    reader, (scan,) = read(f"time,{names}\n0,2,{bearing}\n", **reading)
    pose = Pose(np.zeros(2), scan.fields["heading"])
    np.testing.assert_allclose(pose.places(scan.fields["detections"]), [place])
    assert abs(scan.fields["detections"][0, 1]) == pytest.approx(np.pi / 6)  # so a view is centred on bearing 0
    assert len(reader.notes) == (place == NORTH_OF_EAST and bearing in (30, -330) and not reading)


@pytest.mark.parametrize(
    "name", ["bearing_mils", "az_mrad", "az (mRad)", "az [\N{MICRO SIGN}rad]", "azimuth_grad", "brg_true (0.1 deg)"]
)
def test_other_units_of_angle_are_refused(read, name):
    with pytest.raises(FileError, match="is in neither degrees nor radians"):
        read(f"time,range,{name}\n0,2,1\n")


def test_signs_in_a_windows_code_page_are_not_lost(read):
    assert read(b"t,range,az (\xb0)\n0,2,1\n")[0].angles.in_degrees
    with pytest.raises(FileError, match="in radians, in degrees, or"):
        read(b"t,range,az (\xb5rad)\n0,2,1\n")


def test_other_positions_win_over_ranges_and_bearings_unless_those_are_named(read):
    content = "Range and bearing trial 7\nframe,x,y,range,bearing_rad\n" + PLAIN[10:].replace("\n", ",7,1\n")
    assert plain(read(content)[1]) == SCANS
    assert plain(read(content, columns={"range": "range"})[1]) == [(0, [[7, 1]] * 2), (1, []), (2, [[7, 1]])]
    assert read(content.replace("x,y", "lat,lon").replace("1200", "12"))[0].table.kind == "geographic"
    numbered = {"frame": "1", "x": "2", "y": "3"}
    assert plain(read("Range and bearing trial\n" + PLAIN[10:], columns=numbered)[1]) == SCANS


def test_a_pipes_frame_is_empty_only_once_its_rows_would_be_too_late(tmp_path):
    (path := tmp_path / "pipe").write_text("frame,x,y\n" + "".join(f"{frame},1,1\n" for frame in (0, 3, 1, 4, 9)))
    _, scans = follow_pipe(str(path), Reading(max_delay=2), Limits(), 1 << 20)
    found = [(scan.time, scan.rows.size) for scan in scans]
    assert found == [(0, 1), (3, 1), (1, 1), (4, 1), (2, 0), (5, 0), (6, 0), (9, 1)]


def test_a_cameras_clock_counts_in_frames(read):
    _, scans = read(
        "ms,x1,y1,x2,y2\n" + "".join(f"{ms},1,1,5,5\n" for ms in (500, 540, 580, 700)), columns={"time": "ms"}
    )
    assert [(scan.time, scan.fields["time"]) for scan in scans] == [(500, 0), (540, 1), (580, 2), (700, 5)]


def test_a_whole_number_is_one_class_however_it_is_written(read):
    _, (scan,) = read("t,x,y,class\n0,1,1,7.0\n0,2,2,7\n0,3,3,8\n0,4,4,\n")
    first, second, other, none = scan.fields["classes"]
    assert (first == second != other, none) == (True, -1)


@pytest.mark.parametrize(
    ("content", "reading", "note"),
    [
        ("t,x,y\n" + "".join(f"{time},1,1\n" for time in (*range(123055, 123060), 123100)), {}, "if they are hhmmss"),
        ("t,x,y\n3/15/2024 10:00,1,1\n3/15/2024 10:00,2,2\n", {}, "have no seconds"),
        ("t,x,y,Sensor\n0,1,1,a\n0,1,1,b\n", {}, "'Sensor' is not used"),
        ("t,x,y,z\n0,1,1,1\n1,1,1,2\n", {"axes": 2}, "z is not used"),
        ("t,range,az_deg\n0,1,1\n", {}, "if it runs clockwise from north, give --angles compass"),
        ("t,range,az_rad,Elevation (rad),elapsed\n0,1,1,1,1\n", {}, "'Elevation (rad)' is not used"),
        ("t,range,az_rad\n0,1,1\n0,-0.2,1\n0,-0.1,1\n", {}, "line 3, column 2: '-0.2' is a negative range"),
        ("t,range,az\n0,1,360\n0,1,3200\n", {"angles": "compass"}, "line 3, column 3: '3200' is more than a full"),
        ("t,x,y,range,az\n0,1,1,1,1\n", {"angles": "compass"}, "--angles is not used"),
    ],
)
def test_what_may_be_misread_brings_a_note(read, content, reading, note):
    (found,) = read(content, **reading)[0].notes
    assert note in found


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b,c\n1,2,3\n", r"line 1: the header \('a', 'b', 'c'\) has no column for the time.*--columns time=NAME"),
        ("time,x,why\n1,2,3\n", "has no position"),
        ("time,range,bearing\n1,2,300\n", r"line 1: is 'bearing' in .*\? Give --angles radians .* degrees .* compass"),
        ("time,azimuth_deg,snr\n1,2,3\n", "has bearings but no ranges"),
        ("time,range,theta\n1,2,3\n", "has ranges but no bearings; give --columns range=NAME,bearing=NAME"),
        ("time,x,range\n1,2,3\n", "has ranges but no bearings"),
        ("1,2,3\n", "has no header.*--columns time=1,x=2,y=3"),
        ("time,x,y\n", "has no rows of detections"),
        ("time,x,y\n1,2,\n2,3,\n", "no row has a position"),
        ("t,x,y,lat,lon\n1,2,3,4,5\n", "two positions.*--columns x=2 or --columns latitude=4"),
        ("t,time,x,y\n1,2,3,4\n", "'t' and 'time' could each be the time; give --columns time=1 or --columns time=2"),
        ("t,x (m),y (km)\n1,2,3\n", "different units"),
        ("t,lat_rad,lon_rad\n1,1,1\n", "radians"),
        ("t,lat,lon\n1,100,50\n", "line 2, column 2: '100' is not a latitude"),
        ("t,x,y\n1,2,5,3,5\n", "line 2: has 5 cells, but the header has 3"),
        ("t,x,y\n1,2,3\n2,3\n", "line 3: ends with '3', before 'y'"),
        ("t,x,y\n1,2,3\n2,about 3,4\n", "line 3, column 2: 'about 3' is not a number"),
        ("t,x,y\n1,2,inf\n", "'inf' is too large"),
        ("t,x,y\n1,2,3\n,2,3\n3,4,5\n", "line 3, column 1: the empty cell should hold the time"),
        ("t;x;y\n1;1.234;5\n", "--decimal point or --decimal comma"),
        ("frame,x,y\n0.5,2,3\n", "is no frame's number; if it is a time, give --columns time=1"),
        ("frame,x,y\n0,2,3\n1700000000,2,3\n", "line 3, column 1: .* too far from frame 0.*ASSOCD_MAX_MEASUREMENTS"),
        ("t,x,y\n01/02/2024,2,3\n02/02/2024,2,3\n", "line 2, column 1: '01/02/2024' could have its day or its month"),
        ("t,x,y\n13/02/2024,2,3\n02/14/2024,2,3\n", "line 3, column 1: '02/14/2024' is not day-first"),
        ("t,x,y\n2024-02-30 10:00:00,2,3\n", "is not a time"),
        ("t,x,y\n2024-02-03 10:00,2,3\n5,2,3\n", "line 3, column 1: '5' is not a time"),
        ("t,x,y\n2024-02-03 10:00Z,2,3\n2024-02-03 10:01,2,3\n", "has no time zone, unlike earlier times"),
        ("t,x,y\n2024-02-03 10:00 IST,2,3\n", "write its offset"),
        ("t,x,y\n23:59:58,2,3\n00:00:01,2,3\n", "add the dates"),
        ("t,x,y\n59:59.0,2,3\n00:00.0,2,3\n", "add the dates and the hours"),
        ("date,time,x,y\n2024-02-03,5,2,3\n2024-02-04,1,2,3\n", "may or may not start again with each date"),
        ('{"weights": [[1]]}', "is not a table"),
    ],
)
def test_refusals(read, content, message):
    with pytest.raises(FileError, match=message):
        read(content)


@pytest.mark.parametrize("rows", [11, 500])
def test_too_many_rows_are_refused_before_any_is_read(read, rows):
    with pytest.raises(FileError, match=r"more rows than the limit of 10 .*ASSOCD_MAX_MEASUREMENTS"):
        read("t,x,y\n" + "1,2,wrong\n" * rows, Limits(max_measurements=10))


# On WGS 84 a degree of the equator is 111,319.49 m, and one of a meridian at a pole is 111,693.98 m.
@pytest.mark.parametrize(
    ("degrees", "metres", "velocity"),
    [
        ([[0, 179.95], [0, -179.95]], 11_131.949, [1, 0]),
        ([[0, 359.95], [0, 0.05]], 11_131.949, [1, 0]),
        ([[89.95, 30], [89.95, -150]], 11_169.398, [0, -1]),
        ([[-89.9, 100], [-89.8, 100]], 11_169.398, [0, 1]),
    ],
)
def test_degrees_become_metres_and_come_back(degrees, metres, velocity):
    plane = Plane(np.array(degrees))
    start, end = points = plane.to_metres(np.array(degrees))
    assert np.linalg.norm(end - start) == pytest.approx(metres, abs=0.01)
    back, velocities = plane.to_degrees(points, np.tile(end - start, (2, 1)) / metres)
    np.testing.assert_allclose(back, degrees, atol=1e-6)
    np.testing.assert_allclose(velocities[1], velocity, atol=1e-4)


def test_a_score_that_is_rounded_past_an_end_is_that_end(read):
    (scan,) = read("frame,x,y,score\n0,1,1,1.0000000000000002\n0,2,2,0.5\n0,3,3,-1e-17\n")[1]
    assert scan.fields["scores"].tolist() == [1, 0.5, 0]
