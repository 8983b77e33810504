"""Writing a job's batch scripts, and queueing them."""

from hpcsep.pipeline.submitting.sbatch import queue_in_turn, write_scripts
from hpcsep.pipeline.submitting.scripts import hpcsep_command, plain_template, scaling_script, stage_scripts
from hpcsep.pipeline.submitting.sizing import stage_allocations

__all__ = [
    "hpcsep_command",
    "plain_template",
    "queue_in_turn",
    "scaling_script",
    "stage_allocations",
    "stage_scripts",
    "write_scripts",
]
