"""What a job will take, forecast from its files' metadata."""

from hpcsep.pipeline.planning.allocation import STAGES, Allocation, is_stated, stated_allocation
from hpcsep.pipeline.planning.plan import Plan, make_plan
from hpcsep.pipeline.planning.wording import plan_lines

__all__ = ["STAGES", "Allocation", "Plan", "is_stated", "make_plan", "plan_lines", "stated_allocation"]
