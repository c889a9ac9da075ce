"""Images, arrays and NetCDF files as their usual writers save them."""

import logging
import struct
import zlib
from pathlib import Path

import dolfinx_tfpe as tfpe

import netCDF4
import numpy as np
import pytest
from PIL import Image

PIXELS = np.array([[10, 20, 30], [40, 50, 200]], dtype=np.uint8)
ZERO, OPAQUE = 0 * PIXELS, 0 * PIXELS + 255
# The centres of those pixels in the box from (0, 0) to (3, 2).
CENTRES = np.meshgrid([0.5, 1.5, 2.5], [1.5, 0.5])


def read(name, **options):
    return tfpe.Grid.read(name, [0, 0], [3, 2], **options)


@pytest.mark.parametrize(
    ("name", "values", "options"),
    [
        ("a.png", PIXELS, {}),
        ("a.PNG", PIXELS * np.uint16(300), {}),
        ("a.png", PIXELS > 30, {}),
        ("a.tif", PIXELS > 30, {}),
        ("a.tif", PIXELS * np.uint16(300), {"compression": "tiff_lzw"}),
        ("a.tiff", PIXELS * np.float32(-0.1), {}),
    ],
)
def test_grey_images_with_the_first_row_on_top(name, values, options):
    Image.fromarray(values).save(name, **options)
    np.testing.assert_array_equal(read(name)(*CENTRES), values)


@pytest.mark.parametrize("kind", ["?", "i1", "u1", ">u2", "i2", "u4", "i4", ">f4", "f8"])
@pytest.mark.parametrize("photometric", ["minisblack", "miniswhite"])
def test_a_tiff_gives_the_numbers_that_it_stores(kind, photometric):
    tifffile = pytest.importorskip("tifffile")
    values = (-PIXELS.astype(int) + 20).astype(kind)
    tifffile.imwrite("a.tif", values, photometric=photometric)
    np.testing.assert_array_equal(read("a.tif")(*CENTRES), values)


def test_sixteen_bit_colours_keep_their_digits():
    tifffile = pytest.importorskip("tifffile")
    colours = np.dstack([PIXELS, PIXELS, PIXELS]) * np.uint16([1, 3, 300])
    tifffile.imwrite("a.tif", colours, photometric="rgb")
    np.testing.assert_array_equal(read("a.tif", channel="green")(*CENTRES), colours[..., 1])


@pytest.mark.parametrize(
    "layers", [[PIXELS] * 3, [ZERO, PIXELS, ZERO], [PIXELS, OPAQUE], [*[PIXELS] * 3, OPAQUE]]
)
def test_colour_images_with_one_signal(layers):
    Image.fromarray(np.dstack(layers)).save("a.png")
    np.testing.assert_array_equal(read("a.png")(*CENTRES), PIXELS)


def test_true_colours_need_a_channel():
    image = Image.fromarray(np.dstack([OPAQUE, PIXELS, ZERO]))
    for each in image, image.quantize():
        each.save("a.png")
        with pytest.raises(tfpe.InputError, match=r"a\.png is in colour. Choose a channel"):
            read("a.png")
        np.testing.assert_array_equal(read("a.png", channel="green")(*CENTRES), PIXELS)


def test_transparent_and_marked_pixels_are_gaps():
    Image.fromarray(np.dstack([PIXELS, OPAQUE * (PIXELS != 10)])).save("a.png")
    grid = read("a.png", missing=[200])
    assert grid(1.5, 1.5) == 20
    for point in (1.4, 1.5), (2.5, 0.5):
        with pytest.raises(tfpe.InputError, match="'a' at a gap"):
            grid(*point)


def test_the_pages_of_a_stack_are_the_last_argument():
    Image.fromarray(PIXELS).save("a.tif", save_all=True, append_images=[Image.fromarray(ZERO)])
    with pytest.raises(tfpe.InputError, match=r"3 × 2 × 2 values, .* 3 number"):
        read("a.tif")
    movie = tfpe.Grid.read("a.tif", [0, 0, 0], [3, 2, 10])
    np.testing.assert_allclose(movie(*CENTRES, 2.5), 0.75 * PIXELS)


def test_an_array_has_x_first_and_its_ends_on_the_box():
    np.save("a.npy", np.asfortranarray(PIXELS))
    assert read("a.npy")([0, 3, 0], [0, 0, 1]).tolist() == [10, 40, 20]


def netcdf(axes, f, **variables):
    with netCDF4.Dataset("a.nc", "w") as file:
        for name, axis in axes.items():
            file.createDimension(name, len(axis))
            file.createVariable(name, "f4", name)[:] = axis
        for name in "u", *variables:
            u = file.createVariable(name, "i2", tuple(axes), fill_value=-1)
            u.scale_factor = 0.1
            u[:] = f(*np.meshgrid(*axes.values(), indexing="ij"))


def test_netcdf_in_the_order_of_its_conventions(caplog):
    axes = {"time": [0, 1, 5], "level": [7], "y": [2, 1, 0], "x": [0, 0.7]}
    netcdf(axes, lambda t, _, y, x: x + 10 * y + 100 * t)
    with caplog.at_level(logging.INFO):
        assert tfpe.Grid.read("a.nc")(0.7, 0.25, 2) == pytest.approx(203.2)
    assert "a.nc: u(x, y, time)" in caplog.text


def test_netcdf_with_gaps_and_several_variables():
    netcdf({"t": [0, 1], "s": [0, 1, 2]}, lambda t, s: np.ma.masked_equal(s + t, 3), v=True)
    with pytest.raises(tfpe.InputError, match=r"needs `variable` .*: u, v"):
        tfpe.Grid.read("a.nc")
    with pytest.raises(tfpe.InputError, match="axes of its own"):
        read("a.nc", variable="v")
    grid = tfpe.Grid.read("a.nc", variable="v")
    assert grid(2, 0) == pytest.approx(2)
    with pytest.raises(tfpe.InputError, match="at a gap"):
        grid(1.5, 0.5)


def test_what_is_too_large_is_refused_from_its_header():
    def chunk(data):
        return struct.pack(">I", len(data) - 4) + data + struct.pack(">I", zlib.crc32(data))

    for side in 7000, 100_000:
        header = b"IHDR" + struct.pack(">IIBBBBB", side, side, 8, 0, 0, 0, 0)
        Path(f"{side}.png").write_bytes(b"\x89PNG\r\n\x1a\n" + chunk(header) + chunk(b"IDAT"))
    with open("a.npy", "wb") as file:  # noqa: PTH123
        header = {"descr": "u1", "fortran_order": False, "shape": (7000, 7000)}
        np.lib.format.write_array_header_1_0(file, header)
        file.truncate(50_000_000)
    with netCDF4.Dataset("a.nc", "w") as file:
        file.createDimension("x", 10**6)
        file.createDimension("y", 10**6)
        file.createVariable("u", "f8", ("y", "x"), chunksizes=(8, 8))
    for name in "7000.png", "100000.png", "a.npy", "a.nc":
        with pytest.raises(tfpe.InputError, match="limit of 40,000,000"):
            read(name)


@pytest.mark.parametrize("name", ["a.png", "a.tif", "a.npy", "a.nc"])
def test_damaged_files(name):
    with pytest.raises(tfpe.InputError, match="does not exist"):
        read(name)
    noise = np.random.default_rng(0).integers(0, 255, (40, 40), dtype=np.uint8)
    if name == "a.nc":
        netcdf({"x": range(40), "y": range(40)}, np.add)
    else:
        np.save(name, noise) if name == "a.npy" else Image.fromarray(noise).save(name)
    whole = Path(name).read_bytes()
    for content in b"", b"x,y\n1,2\n", whole[:6], whole[:30], whole[:900]:
        Path(name).write_bytes(content)
        with pytest.raises(tfpe.InputError, match=f"{name} is damaged"):
            read(name)


def test_an_array_of_objects_is_never_unpickled():
    np.save("a.npy", np.array([[{}, {}], [{}, {}]]))
    with pytest.raises(tfpe.InputError, match="objects"):
        read("a.npy")
