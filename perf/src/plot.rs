//! A run's results as SVG: one panel for each load.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use anyhow::Result;
use mcdist_bench::Percentiles;
use plotters::coord::Shift;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use crate::lab::{Capacity, Figures, Load};
use crate::relay::Relay;

const WIDTH: u32 = 1000;
const FONT: &str = "sans-serif";
const GRID: RGBColor = RGBColor(228, 228, 228);
const RATE_AXIS: &str = "Thousands of copies a second";

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;

/// From Okabe and Ito's palette, which readers who are colour-blind can tell apart.
fn colour(relay: Relay) -> RGBColor {
    match relay {
        Relay::Gstreamer => RGBColor(230, 159, 0),
        Relay::Rtpengine => RGBColor(204, 121, 167),
        Relay::Plain => RGBColor(140, 140, 140),
        Relay::Sockets => RGBColor(86, 180, 233),
        Relay::Uring => RGBColor(0, 114, 178),
        Relay::UringNoGso => RGBColor(0, 0, 0),
        Relay::Xdp => RGBColor(0, 158, 115),
    }
}

/// Writes `capacity.svg` and `delay.svg`, as far as there are figures for them.
pub(crate) fn write(figures: &Figures, folder: &Path) -> Result<()> {
    let capacities = figures.capacities.iter();
    let capacities = by_load(capacities.filter_map(|(&key, it)| Some((key, *it.as_ref().ok()?))));
    if !capacities.is_empty() {
        plot_capacities(&capacities, &folder.join("capacity.svg"))?;
    }
    let delays = by_load(figures.delays.iter().map(|(&key, curve)| (key, curve.as_slice())));
    if !delays.is_empty() {
        plot_delays(&delays, &folder.join("delay.svg"))?;
    }
    Ok(())
}

type Panels<T> = BTreeMap<Load, Vec<(Relay, T)>>;

fn by_load<T>(figures: impl Iterator<Item = ((Load, Relay), T)>) -> Panels<T> {
    let mut panels = Panels::new();
    for ((load, relay), figure) in figures {
        panels.entry(load).or_default().push((relay, figure));
    }
    panels
}

/// A white page with a title and a legend, divided into the panels.
fn page<'a, T>(
    path: &'a Path,
    title: &str,
    panels: &Panels<T>,
) -> Result<(Area<'a>, Vec<Area<'a>>)> {
    let page = SVGBackend::new(path, (WIDTH, 400)).into_drawing_area();
    page.fill(&WHITE)?;
    let (head, body) = page.split_vertically(64);
    head.draw(&Text::new(title, (16, 12), (FONT, 20)))?;
    let relays: BTreeSet<Relay> = panels.values().flatten().map(|&(relay, _)| relay).collect();
    let mut left = 16;
    for relay in relays {
        head.draw(&Rectangle::new([(left, 42), (left + 12, 54)], colour(relay).filled()))?;
        head.draw(&Text::new(relay.name(), (left + 18, 43), (FONT, 16)))?;
        left += 36 + 7 * relay.name().len() as i32;
    }
    Ok((page, body.split_evenly((1, panels.len()))))
}

fn plot_capacities(panels: &Panels<Capacity>, path: &Path) -> Result<()> {
    let (page, areas) = page(path, "Capacity on one core, with at most 0.1% lost", panels)?;
    let thousands = |capacity: &Capacity| capacity.copies_per_second / 1e3;
    let top = 1.12 * panels.values().flatten().map(|(_, it)| thousands(it)).fold(0.0, f64::max);
    let above = TextStyle::from((FONT, 15)).pos(Pos::new(HPos::Center, VPos::Bottom));
    for (area, (load, bars)) in areas.iter().zip(panels) {
        let mut chart = panel(area, *load).build_cartesian_2d(0.0..bars.len() as f64, 0.0..top)?;
        let mut mesh = chart.configure_mesh();
        mesh.disable_x_mesh().disable_x_axis().y_desc(RATE_AXIS).y_labels(7);
        mesh.y_label_formatter(&|rate| format!("{rate:.0}")).label_style((FONT, 14));
        mesh.bold_line_style(GRID).max_light_lines(0).draw()?;
        for (left, (relay, capacity)) in (0..).map(f64::from).zip(bars) {
            let height = thousands(capacity);
            let corners = [(left + 0.12, 0.0), (left + 0.88, height)];
            chart.draw_series([Rectangle::new(corners, colour(*relay).filled())])?;
            let label = Text::new(capacity.to_string(), (0, -3), above.clone());
            chart.draw_series([EmptyElement::at((left + 0.5, height)) + label])?;
        }
    }
    Ok(page.present()?)
}

fn plot_delays(panels: &Panels<&[(f64, Percentiles)]>, path: &Path) -> Result<()> {
    let (page, areas) = page(path, "Delay against load, at the 99th percentile", panels)?;
    let tails = panels.values().flatten().flat_map(|(_, curve)| *curve).map(|(_, it)| it.p99);
    let (low, high) = tails.fold((0.1, 1.0), |(low, high), it| (it.min(low), it.max(high)));
    for (area, (load, curves)) in areas.iter().zip(panels) {
        let rates = curves.iter().flat_map(|(_, curve)| *curve).map(|(rate, _)| rate / 1e3);
        let (rates, delays) = (0.0..1.08 * rates.fold(1.0, f64::max), 0.8 * low..1.3 * high);
        let mut chart = panel(area, *load);
        let mut chart =
            chart.x_label_area_size(44).build_cartesian_2d(rates, delays.log_scale())?;
        let mut mesh = chart.configure_mesh();
        mesh.x_desc(RATE_AXIS).y_desc("Milliseconds").x_labels(6).label_style((FONT, 14));
        mesh.x_label_formatter(&|rate| format!("{rate:.0}"));
        mesh.y_label_formatter(&|delay| format!("{}", *delay as f32));
        mesh.bold_line_style(GRID).max_light_lines(0).draw()?;
        for (relay, curve) in curves {
            let points = curve.iter().map(|(rate, delay)| (rate / 1e3, delay.p99));
            let style = colour(*relay).filled().stroke_width(2);
            chart.draw_series(LineSeries::new(points, style).point_size(3))?;
        }
    }
    Ok(page.present()?)
}

fn panel<'a, 'b>(area: &'a Area<'b>, load: Load) -> ChartBuilder<'a, 'b, SVGBackend<'b>> {
    let mut panel = ChartBuilder::on(area);
    panel.caption(load.name(), (FONT, 17)).margin(10).y_label_area_size(54);
    panel
}
