"""From time streams to maps, on plain arrays: grids, noise models, the destriper and the errors of its maps."""
