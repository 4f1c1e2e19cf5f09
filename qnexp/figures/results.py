from qnexp.figures.run import draw_metrics as draw_metrics
