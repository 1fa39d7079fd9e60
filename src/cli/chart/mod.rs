//! Figures as SVG files: a title, a few lines of text, and panels side by side.

mod axis;

use std::{error::Error, path::Path};

use plotters::{coord::Shift, prelude::*};

pub(super) use self::axis::Axis;
use crate::metrics::Histogram;

/// The palette of Okabe and Ito, which people with colour blindness can tell apart. No panel has more lines than this.
pub(super) const COLOURS: [RGBColor; 6] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
];
const FONT: &str = "sans-serif";
const LONE_PANEL: (u32, u32) = (820, 420);
const PANEL: (u32, u32) = (440, 310);
const MARGIN: i32 = 16;
const TITLE_HEIGHT: i32 = 46;
const LINE_HEIGHT: i32 = 24;
/// The viewer chooses the font, so widths can only be estimated.
const LETTER_WIDTH: i32 = 9;
const SAMPLE_WIDTH: i32 = 26;
const BINS_PER_DECADE: f64 = 12.0;

type Drawn = Result<(), Box<dyn Error>>;
type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;

pub(super) struct Figure {
    pub title: String,
    pub notes: Vec<String>,
    pub panels: Vec<ChartPanel>,
    pub columns: usize,
}

pub(super) struct ChartPanel {
    pub title: String,
    pub x: Axis,
    pub y: Axis,
    pub series: Vec<Series>,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Stroke {
    Solid,
    Dashed,
    /// With the area below it.
    Filled,
}

/// Series with the same label must look the same, since the panels of a figure share one legend.
pub(super) struct Series {
    pub label: String,
    pub colour: RGBColor,
    pub stroke: Stroke,
    pub points: Vec<(f64, f64)>,
    /// For each point, if it has one: the ends of its confidence interval.
    pub intervals: Vec<(f64, f64)>,
}

/// The outline of a histogram of microseconds, in milliseconds and per cent, with bins of equal width on a log scale.
pub(super) fn latency_outline(micros: &Histogram) -> Vec<(f64, f64)> {
    let bin = |share| (micros.quantile(share).max(1) as f64).log10() * BINS_PER_DECADE;
    let edge = |bin: i32| 10f64.powf(f64::from(bin) / BINS_PER_DECADE);
    let edges = Vec::from_iter((bin(0.0).floor() as i32 - 1..=bin(1.0).ceil() as i32).map(edge));
    let counts = micros.buckets(&Vec::from_iter(edges.iter().map(|&edge| edge as u64)));
    outline(&Vec::from_iter(edges.iter().map(|edge| edge / 1000.0)), &counts[1..], micros.count())
}

/// The outline of a histogram of small whole numbers, in per cent.
pub(super) fn count_outline(values: &Histogram) -> Vec<(f64, f64)> {
    let bounds = Vec::from_iter(values.quantile(0.0)..=values.quantile(1.0));
    let edges = [bounds[0] as f64 - 0.5].into_iter().chain(bounds.iter().map(|&bound| bound as f64 + 0.5));
    outline(&Vec::from_iter(edges), &values.buckets(&bounds), values.count())
}

fn outline(edges: &[f64], counts: &[u64], total: u64) -> Vec<(f64, f64)> {
    let height = |count: u64| 100.0 * count as f64 / total.max(1) as f64;
    let tops = edges
        .windows(2)
        .zip(counts)
        .flat_map(|(bin, &count)| [(bin[0], height(count)), (bin[1], height(count))]);
    let foot = |edge: Option<&f64>| edge.map(|&edge| (edge, 0.0));
    foot(edges.first()).into_iter().chain(tops).chain(foot(edges.last())).collect()
}

impl Figure {
    pub fn save(&self, path: &Path) -> Result<(), String> {
        self.draw(path).map_err(|error| format!("cannot draw {}: {error}", path.display()))
    }

    fn draw(&self, path: &Path) -> Drawn {
        let (columns, rows) = (self.columns, self.panels.len().div_ceil(self.columns));
        let (panel_width, panel_height) = if self.panels.len() == 1 { LONE_PANEL } else { PANEL };
        let width = (panel_width * columns as u32).max(LONE_PANEL.0);
        let legend_top = TITLE_HEIGHT + LINE_HEIGHT * self.notes.len() as i32;
        let legend = self.lay_out_legend(width as i32, legend_top);
        let head = legend.last().map_or(legend_top, |&(_, (_, y))| y + LINE_HEIGHT);

        let mut svg = String::new();
        let canvas = SVGBackend::with_string(&mut svg, (width, head as u32 + panel_height * rows as u32))
            .into_drawing_area();
        canvas.fill(&WHITE)?;
        canvas.draw(&Text::new(self.title.as_str(), (MARGIN, MARGIN), (FONT, 24)))?;
        for (note, line) in self.notes.iter().zip(0..) {
            canvas.draw(&Text::new(
                note.as_str(),
                (MARGIN, TITLE_HEIGHT + line * LINE_HEIGHT),
                (FONT, 17),
            ))?;
        }
        for (series, (x, y)) in legend {
            series.draw_sample(&canvas, (x, y + 6))?;
            canvas.draw(&Text::new(series.label.as_str(), (x + SAMPLE_WIDTH + 6, y), (FONT, 17)))?;
        }
        let areas = canvas.split_vertically(head).1.split_evenly((rows, columns));
        self.panels.iter().zip(&areas).try_for_each(|(panel, area)| panel.draw(area))?;
        canvas.present()?;
        drop((areas, canvas));
        Ok(std::fs::write(path, svg)?)
    }

    /// One series for each label, and where it stands.
    fn lay_out_legend(&self, width: i32, top: i32) -> Vec<(&Series, (i32, i32))> {
        let (mut legend, mut x, mut y) = (Vec::<(&Series, _)>::new(), MARGIN, top);
        for series in self.panels.iter().flat_map(|panel| &panel.series) {
            if series.label.is_empty() || legend.iter().any(|(known, _)| known.label == series.label) {
                continue;
            }
            let needed = SAMPLE_WIDTH + LETTER_WIDTH * series.label.len() as i32 + MARGIN;
            if x + needed > width {
                (x, y) = (MARGIN, y + LINE_HEIGHT);
            }
            legend.push((series, (x, y)));
            x += needed;
        }
        legend
    }
}

impl ChartPanel {
    fn draw(&self, area: &Area<'_>) -> Drawn {
        let mut builder = ChartBuilder::on(area);
        if !self.title.is_empty() {
            builder.caption(&self.title, (FONT, 18));
        }
        let builder = builder.margin(MARGIN).x_label_area_size(42).y_label_area_size(52);
        let mut chart = builder.build_cartesian_2d(self.x.clone(), self.y.clone())?;
        chart
            .configure_mesh()
            .max_light_lines(0)
            .bold_line_style(RGBColor(225, 225, 225))
            .light_line_style(TRANSPARENT)
            .label_style((FONT, 16))
            .x_label_formatter(&axis::format_tick)
            .y_label_formatter(&axis::format_tick)
            .x_desc(self.x.label)
            .y_desc(self.y.label)
            .draw()?;
        for Series { colour, stroke, points, intervals, .. } in &self.series {
            let (line, marked) = (colour.stroke_width(2), || points.iter().zip(intervals));
            chart.draw_series(
                marked().map(|(&(x, _), &(low, high))| PathElement::new([(x, low), (x, high)], colour)),
            )?;
            chart.draw_series(marked().map(|(&point, _)| Circle::new(point, 3, colour.filled())))?;
            match stroke {
                Stroke::Solid => chart.draw_series([PathElement::new(points.clone(), line)])?,
                Stroke::Dashed => chart.draw_series(DashedLineSeries::new(points.clone(), 7, 5, line))?,
                Stroke::Filled => chart.draw_series([Polygon::new(points.clone(), colour.mix(0.45))])?,
            };
        }
        Ok(())
    }
}

impl Series {
    fn draw_sample(&self, canvas: &Area<'_>, (x, y): (i32, i32)) -> Drawn {
        let line = |from, to| PathElement::new([(x + from, y), (x + to, y)], self.colour.stroke_width(3));
        match self.stroke {
            Stroke::Solid => canvas.draw(&line(0, SAMPLE_WIDTH))?,
            Stroke::Dashed => {
                [0, 10, 20].into_iter().try_for_each(|from| canvas.draw(&line(from, from + 6)))?
            }
            Stroke::Filled => canvas.draw(&Rectangle::new(
                [(x, y - 6), (x + SAMPLE_WIDTH, y + 6)],
                self.colour.mix(0.45).filled(),
            ))?,
        }
        Ok(())
    }
}
