"""From time streams to maps, on plain arrays: grids, noise models, the destriper and the errors of its maps.

The data are modelled as d = P m + F a + n. P takes the map m to the samples, F does the same for the offsets and the
templates' amplitudes a, and n is white noise. N and C are the covariances of n and of a.

A stream is one detector's samples in one scan, and a plane is one frequency band of the map. An offset is a stream's
drift over one baseline, which is a fixed length of time. A chain is an unbroken run of offsets. A visit is a run of
samples that share one pixel and one offset. A steep pixel is one in which the sky's own structure exceeds the noise.
"""
