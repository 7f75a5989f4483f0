"""The record of the files that kaldiext wrote in a folder."""

import sys

from kaldiext.runtime.written import RECORD, FileRecord, Records, add_entry, compact, stamp_of


def test_a_kill_at_any_point_of_compacting_would_lose_no_entry(tmp_path):
    paths = [tmp_path / name for name in ("gone", "a", "b")]
    for path in paths:
        path.write_text(path.name)
        add_entry(path, FileRecord(stamp_of(path), ""))
    paths.pop(0).unlink()
    known = []

    def look_at_the_disk(frame, event, argument):
        known.append(all(Records().is_ours(path) for path in paths))

    sys.setprofile(look_at_the_disk)  # It is called before and after each call of a function.
    try:
        compact(tmp_path, {})
    finally:
        sys.setprofile(None)
    assert len(known) > 10 and all(known)
    assert len((tmp_path / RECORD).read_text().splitlines()) == 2
