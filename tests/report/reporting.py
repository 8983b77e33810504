"""Writing a report in this process, and reading its page."""

import base64
import io
import re
from html import unescape

import numpy as np
from PIL import Image

from hpcsep.job import load_job
from hpcsep.parallel.progress import Progress
from hpcsep.parallel.team import Team
from hpcsep.pipeline import stages
from hpcsep.report import report_path, write_report


def run(job_file, *overrides):
    job = load_job(job_file, overrides)
    stages.run(job, Team(), Progress(), reporter=write_report)
    return report_path(job)


def report(job_file, *overrides):
    job = load_job(job_file, overrides)
    stages.report(job, Team(), Progress(), write_report)
    return report_path(job)


def table(page, name):
    """The rows below the headings, with each cell as its exact number if it has one, or else its text."""
    body = re.search(rf'<table id="{name}".*?</thead>(.*?)</table>', page, re.DOTALL)[1]
    rows = [re.findall(r"<td([^>]*)>(.*?)</td>", row, re.DOTALL) for row in body.split("<tr")[1:]]
    return [[_value(*cell) for cell in row] for row in rows]


def _value(attributes, content):
    exact = re.search(r'data-value="([^"]+)"', attributes)
    return float(exact[1]) if exact else unescape(re.sub("<.*?>", "", content))


def levels(uri):
    """A map image's colour numbers as (y, x), with y upwards and 0 for no data."""
    return np.array(Image.open(io.BytesIO(base64.b64decode(uri.partition(",")[2]))))[::-1]
