"""The page on other libraries, which `make libraries` installs."""

from tests.manual import LIBRARIES, code_blocks


def test_each_library_agrees_with_its_default():
    names = {}
    for block in code_blocks(LIBRARIES):
        exec(compile(block, LIBRARIES.name, "exec"), names)
