import pytest

import rsd2
from tests.survey.ground import write_scene


@pytest.fixture
def survey(tmp_path):
    write_scene(tmp_path / "project/imagery/a.tif")
    return rsd2.Survey.create(tmp_path / "project/survey.gpkg", tmp_path / "project/imagery")
