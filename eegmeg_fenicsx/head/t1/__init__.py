"""A head from a T1, and any brain's way to MNI152. Nothing here communicates.

Read `segmentation` first. It lets `affine` and `registration` lay the `template` on the image, `suitability`
refuse it by that fit and its `appearance`, and `brain`, `scalp` and `skull` find the tissues. `brains`
registers heads that have their tissues already. `images` is the bridge to SimpleITK.
"""
