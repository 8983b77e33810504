"""What the page's columns and causes of loss mean, for a reader who has no manual at hand."""

from hpcsep.pipeline.hour_balance import FAILED, MAPPING, HourRow

COLUMNS = {
    "maps": {
        "Weight": "One over the noise variance of a pixel. The errors on this page come from it.",
        "Hits": "How many samples fell in a pixel.",
        "Cross-linking": "How well the scans through a pixel differ in direction. Where it is under 0.1 they count as "
        "parallel, and errors run along them in stripes.",
        "Lag of the power": "How much later the power was recorded than the pointing. Left uncorrected, it shifts a "
        "source back and forth with the direction of the scan, and so smears it.",
        "Zero level": "The data do not measure the sky's absolute level, so this tells what was taken as zero.",
        "Scans that disagree": "Scans that keep seeing what the others do not, as in a sidelobe of the Sun. The table "
        "gives the share of its weight that each kept, in the plane where that is least.",
    },
    "nulls": {
        "Result": "A split fails if noise would give so large a χ² less than once in 1,000 times, over all planes "
        "together or in any one of them. Then something differs between its parts, and the map's errors are too small.",
        "Probability": "The chance that noise alone gives a larger χ² than this, over all planes together.",
        "χ² per degree": "The scatter of the parts about their mean, over the errors that their weights give.",
        "From noise": "What that χ² is expected to be. It is not 1 if the noise is correlated or was filtered.",
        "Degrees": "The degrees of freedom: about one for each pixel and plane, and each part beyond the first.",
        "Planes that fail": "How many planes fail on their own, allowing for how many were tested.",
        "Parts": "What each part holds, and its feed-hours.",
    },
    "photometry": {
        "RA, Dec": "The position in the catalogue, in ICRS.",
        "Fitted flux": "The flux density of a fitted Gaussian. Its error holds noise, and not the flux scale.",
        "Aperture flux": "The flux density in an aperture, less the sky in a ring around it.",
        "Spectral index": "The slope of the fitted flux density against frequency, for a source detected at 5σ.",
        "Size": "The source's own FWHM, without the beam.",
        "Offset": "How far the fitted position lies from the listed one.",
        "Fit χ²": "The fit's squared residuals, over those that noise gives.",
        "Flags": "resolved: the size was fitted. edge, unobserved: part or most of the flux is off the map. blended: "
        "another source is within half a beam. misfit: the fit χ² is above 2. unsettled: the listed shape was kept "
        "because the fit ran off. no-aperture: the ring has too few pixels.",
    },
    "spectrum": {
        "k": "The bin's mean comoving wavenumber.",
        "P(k)": "The power, corrected for the beam and the voxel. Noise makes it negative as often as positive.",
        "Error": "The standard error, from noise and sample variance.",
        "95% limit": "The upper limit on P(k).",
        "Response": "The share of the sky's power that the cube holds at this k.",
    },
    "losses": {
        "Unit": "One scan of one feed.",
        "Kind": "rejected: the whole file is unusable. note: a fault that was worked around. failed: the whole unit is "
        "unusable. partial: part of the unit was flagged, or its separation is in doubt. cut: the job's [cuts] left it "
        "out of the map. left out: the job does not select it.",
        "Seconds lost": "The unit's length times the share of its samples and channels that was lost.",
        "Feed-seconds": "The length of a file's scans times its number of feeds. A dash means that it is not known.",
    },
    "calibration": {
        "Units": "How many scans of this feed were reduced.",
        "Tsys": "The system temperature, as the mean of the sidebands' medians.",
        "Scatter": "The rms of Tsys between the scans, as a share of it.",
        "Tsys error": "The error of one channel's Tsys, as a share of it.",
        "Noise ratio": "The measured white noise over the radiometer equation's. It is near 1 in a sound receiver.",
        "z": "The gain information: how well the structure in Tsys across the band tells a change of gain from one of "
        "the sky. Below 1 it hardly does.",
        "Leak": "The share of the continuum that a wrong Tsys put into the gain, in the worst sideband.",
        "Prior at 1 Hz, slope": "The power law that the fit assumes for the spectrum of the gain's fluctuations.",
        "Not shared": "The share of that power which each sideband has on its own.",
    },
    "separation": {
        "χ² with flat gain": "What the fit leaves if the gain changes equally in all channels. White noise gives 1.",
        "χ²": "What the fit leaves once the gain modes are also taken out.",
        "Gain modes": "How many patterns across the band were found to vary with time, beside the flat gain.",
        "Strongest mode": "Its rms, as a fraction of the power, in the units that have any.",
        "Shaped share": "The part of the gain's variance that is in those modes.",
        "Noise over unseparated": "The noise after separation over that without it. Both include the sky. Below 1 "
        "the separation helps.",
        "Fell back or in doubt": "The share of the units in which less than the fitted gain was subtracted, or whose "
        "result may be wrong. The verdict gives the reasons.",
    },
    "scans": {
        "Feed": "The feed with the highest score. The row's figures are its own, in its worst sideband.",
        "Worst in": "The figure that gives the score. failed: the feed gave no data. convergence: its gain fit did not "
        "converge. separation: it fell back or is in doubt.",
        "Score": "That figure over its usual limit. A failed feed scores 10 and is listed first, a fit that did not "
        "converge scores 3, and a doubtful separation 2. One feed's fault of one kind gets 50 rows at most.",
        "Also in feeds": "The other feeds whose worst fault in this scan is the same.",
        "Lost": "The share of the data that was flagged, beyond what the job always cuts. The limit is 10%.",
        "Tsys": "The system temperature. Its limit is the telescope's usual cut.",
        "Weather": "The rms of the continuum on time scales above 10 s. Its limit is the telescope's usual cut.",
        "Fit χ²": "What the separation leaves, where white noise gives 1. The limit is 2.",
        "Noise": "The white noise over the radiometer equation's. The limit is 1.5.",
    },
    "usage": {
        "Ranks": "How many processes shared the stage.",
        "Compute, I/O, Waiting": "How the wall time divides between calculating, the disk, and the other ranks.",
        "Data": "What the stage read and wrote.",
        "Steps": "The time in each part of the stage.",
    },
}

_CAUSES = {
    "unreadable file": "The file is cut short, damaged or of no known format.",
    "unavailable file": "The file could not be read just then. The next run tries again.",
    "no vane": "The file has no look at the calibration vane, so its Tsys is not known.",
    "vane": "The looks at the calibration vane gave no credible Tsys.",
    "diode": "The noise diode was being switched, or gave no credible Tsys.",
    "no calibration": "Nothing gives a credible Tsys for these data.",
    "pending": "These data are still to be reduced. `hpcsep run` goes on with them.",
    "dead": "The power is zero, constant or not finite.",
    "fit": "The separation could not be fitted to the data.",
    "out of band": "No usable channel lies in the job's bands.",
    "dropout": "Samples are missing or not finite.",
    "glitch": "Short spikes in the power were flagged.",
    "jump": "The power stepped to a new level, and the samples at the step were flagged.",
    "pointing": "The recorded pointing is missing or impossible.",
    "trimmed": "The job trims the ends of each scan.",
    "turnaround": "The telescope was turning at the end of a sweep.",
    "lost sideband": "A whole sideband is unusable.",
    "fixed cut": "These channels are always cut, such as those at a sideband's edges.",
    "aliased channels": "Power from outside the sideband folds into these channels.",
    "dead channels": "The power in these channels is zero, constant or not finite.",
    "noisy channels": "These channels are far noisier than the radiometer equation allows.",
    "interference channels": "These channels show bursts, as radio interference does.",
    "correlated channels": "These channels vary together in a way that the fit does not explain.",
    "excluded channels": "The exclusion list names these channels' sideband.",
    "tsys spike": "The chosen separation masks the narrow spikes in Tsys.",
    "job mask": "The job's flagging.masks names these channels.",
    "exclusion list": "The list in input.exclude names these data.",
    "off the grid": "The samples lie outside the map. See map.center_deg and map.size_deg.",
    "outliers": "The samples disagree with what other scans saw at the same place.",
    "frozen pointing": "The recorded pointing stood still while the telescope moved.",
    "unreadable Level 2": "A reduced file is damaged. `hpcsep run` makes it again.",
}


def explain_causes(rows: list[HourRow]) -> dict[str, str]:
    """A sentence on the cause of each row of lost hours, by the row's label."""
    return {f"{row.step}: {row.cause}": _explain(row) for row in rows}


def _explain(row: HourRow) -> str:
    if row.step == MAPPING and row.cause.startswith("cut: "):
        return f"The job's [cuts] left these units or sidebands out of the map. The cut is: {row.cause[5:]}."
    if row.step == MAPPING and row.cause.startswith("near "):
        return f"{row.cause[5:]} crossed the field, and the samples near it were left out."
    sentence = _CAUSES.get(row.cause, "The list under Losses gives the reason.")
    return sentence + " Nothing of these units is usable." * (row.step == FAILED)
