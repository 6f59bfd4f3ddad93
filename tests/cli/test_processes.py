import os
import signal
import subprocess

import psutil

from activity_service.cli.run.processes import Family
from tests.support.waiting import eventually

DEPTH = 8


async def test_parent_hears_a_signal_before_its_children(tmp_path, monkeypatch):
    script = tmp_path / "nest"
    script.write_text(f'if [ "$1" -gt 0 ]; then sh {script} $(($1 - 1)); else : >{tmp_path / "deep"}; read _; fi; :')
    with subprocess.Popen(["sh", script, str(DEPTH)], stdin=subprocess.PIPE) as first:  # They end as the pipe closes.
        family, heard = Family(first.pid), []
        await eventually(lambda: family.look() or (tmp_path / "deep").exists(), timeout=30)
        monkeypatch.setattr(psutil.Process, "send_signal", lambda process, _: heard.append(process))
        family.send(signal.SIGTERM)
        assert len(heard) == DEPTH + 1
        assert [each.ppid() for each in heard] == [os.getpid(), *(each.pid for each in heard[:-1])]
