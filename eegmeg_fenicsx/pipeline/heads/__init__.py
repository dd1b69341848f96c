"""From a user's files to a head.

Read `read` first. It lets `opening` read the files, with the tissues that `naming` and the frames that
`placing` gives them, and `meshing` choose their route to a mesh. `conductivities` fills in the defaults.
`from_t1` segments a T1, and `to_mni` registers any other brain and checks the transform that came with it.
`check` is the job of two commands, and `describe` its text.
"""
