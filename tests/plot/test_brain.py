"""Pictures of the brain."""

import numpy as np
import pytest

from pyrodyn import InputError


def test_a_label_image_with_one_volume_is_drawn_as_labels(tmp_path, monkeypatch):
    import nibabel

    from pyrodyn.plot.brain import require_parcellation

    labels = np.arange(64.0).reshape(4, 4, 4, 1) % 4
    nibabel.Nifti1Image(labels, np.eye(4)).to_filename(tmp_path / "atlas.nii")
    monkeypatch.setenv("HOME", str(tmp_path))
    require_parcellation("~/atlas.nii", 3)
    with pytest.raises(InputError, match="3 parcels for 1 channels"):
        require_parcellation("~/atlas.nii", 1)
