import matplotlib.pyplot as plt
import pytest

import torsionmix as tm
from torsionmix.plot.saving import save_figure


@pytest.mark.parametrize(
    ("name", "magic"), [("a.PNG", b"\x89PNG"), ("a.svg", b"<?xml"), ("a.pdf", b"%PDF")]
)
def test_the_name_gives_the_format_and_the_bytes_repeat(tmp_path, name, magic):
    contents = []
    for _ in range(2):
        save_figure(plt.figure(figsize=(1, 1)).add_subplot(xticks=[], yticks=[]), tmp_path / name)
        contents.append((tmp_path / name).read_bytes())
    assert contents[0].startswith(magic)
    assert contents[0] == contents[1]
    assert not plt.get_fignums()


def test_a_failure_leaves_the_old_file(tmp_path):
    (tmp_path / "a.svg").write_text("old")
    figure = plt.figure()
    figure.text(0, 0, r"$\bad{$")
    with pytest.raises(ValueError, match="bad"):
        save_figure(figure, tmp_path / "a.svg")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_other_formats_are_refused(tmp_path):
    with pytest.raises(tm.InputError, match=r"\.png, \.svg or \.pdf"):
        save_figure(plt.figure(), tmp_path / "a.gif")
