//! Outcomes over time, as stacked bars. Sizes are percentages, so that the picture fits any width.
//!
//! These count what happened: a job that died twice counts twice, and stays counted once it is
//! mended. No list has those rows, so none of these figures is a link.

use jiff::Timestamp;

use crate::console::context::Context;
use crate::console::format;
use crate::console::problem::Problem;
use crate::inbox::{Activity, Resolution};

pub(super) struct TimeRange {
    pub(super) name: &'static str,
    bars: i64,
    bar_seconds: i64,
    resolution: Resolution,
    tick_format: &'static str,
}

pub(super) const RANGES: &[TimeRange] = &[
    TimeRange {
        name: "hour",
        bars: 60,
        bar_seconds: 60,
        resolution: Resolution::Minute,
        tick_format: "%H:%M UTC",
    },
    TimeRange {
        name: "day",
        bars: 24,
        bar_seconds: 3600,
        resolution: Resolution::Hour,
        tick_format: "%a %H:%M UTC",
    },
    TimeRange {
        name: "week",
        bars: 28,
        bar_seconds: 6 * 3600,
        resolution: Resolution::Hour,
        tick_format: "%b %-d %H:%M UTC",
    },
];

pub(super) struct Series {
    pub(super) label: &'static str,
    /// The bar's CSS class. `None` for what was received, which is not an outcome and so is not
    /// drawn.
    pub(super) class: Option<&'static str>,
    activities: &'static [Activity],
}

const SERIES: [Series; 6] = [
    Series {
        label: "Events received",
        class: None,
        activities: &[Activity::Received, Activity::Enqueued],
    },
    Series {
        label: "Jobs succeeded",
        class: Some("succeeded"),
        activities: &[Activity::Succeeded],
    },
    Series {
        label: "Failed attempts",
        class: Some("failed"),
        activities: &[Activity::Failed],
    },
    Series {
        label: "Jobs died",
        class: Some("dead"),
        activities: &[Activity::Dead],
    },
    Series {
        label: "Jobs parked",
        class: Some("parked"),
        activities: &[Activity::Parked],
    },
    Series {
        label: "Refused",
        class: Some("refused"),
        activities: &[Activity::Refused],
    },
];

pub(super) struct Chart {
    pub(super) range: &'static TimeRange,
    pub(super) bars: Vec<Bar>,
    /// The count at the top of the scale, which is even.
    pub(super) top: u64,
}

pub(super) struct Bar {
    pub(super) start: Timestamp,
    pub(super) end: Timestamp,
    amounts: [u64; SERIES.len()],
}

pub(super) struct Figure {
    pub(super) series: &'static Series,
    pub(super) amount: u64,
}

pub(super) struct Segment {
    pub(super) class: &'static str,
    pub(super) title: String,
    /// `x`, `y`, `width` and `height`.
    pub(super) place: [String; 4],
}

impl Chart {
    pub(super) async fn load(cx: &Context) -> Result<Self, Problem> {
        let name = cx.params.get("range").unwrap_or("day");
        let range = RANGES
            .iter()
            .find(|range| range.name == name)
            .ok_or(Problem::BadField("range"))?;
        let first = cx.now.as_second() / range.bar_seconds - range.bars + 1;
        let start =
            |bar: i64| Timestamp::from_second((first + bar) * range.bar_seconds).unwrap_or(cx.now);
        let bar = |bar| Bar {
            start: start(bar),
            end: start(bar + 1),
            amounts: [0; _],
        };
        let mut bars: Vec<_> = (0..range.bars).map(bar).collect();

        for count in cx
            .inbox()
            .counts(&cx.visible().since(start(0)), range.resolution)
            .await?
        {
            let series = SERIES
                .iter()
                .position(|series| series.activities.contains(&count.activity()));
            // The database's clock can be ahead of ours.
            let bar = bars.iter_mut().rfind(|bar| bar.start <= count.started_at());
            if let Some((bar, series)) = bar.zip(series) {
                bar.amounts[series] = bar.amounts[series].saturating_add(count.value());
            }
        }
        let highest = bars
            .iter()
            .map(|bar| {
                bar.amounts[1..]
                    .iter()
                    .copied()
                    .fold(0, u64::saturating_add)
            })
            .max();
        Ok(Self {
            range,
            bars,
            top: round_up(highest.unwrap_or_default()),
        })
    }

    pub(super) fn totals(&self) -> Vec<Figure> {
        let total = |(index, series): (usize, &'static Series)| Figure {
            series,
            amount: self
                .bars
                .iter()
                .map(|bar| bar.amounts[index])
                .fold(0, u64::saturating_add),
        };
        SERIES.iter().enumerate().map(total).collect()
    }

    pub(super) fn segments(&self) -> Vec<Segment> {
        let (mut segments, slot) = (Vec::new(), 100.0 / self.bars.len() as f64);
        for (index, bar) in self.bars.iter().enumerate() {
            let mut y = 100.0;
            for Figure { series, amount } in bar.figures() {
                let Some(class) = series.class.filter(|_| amount > 0) else {
                    continue;
                };
                // One dead job among thousands must still show.
                let height = (amount as f64 / self.top as f64 * 100.0).max(1.5);
                y -= height;
                let place = [(index as f64 + 0.14) * slot, y, slot * 0.72, height]
                    .map(|size| format!("{size:.2}%"));
                let title = format!(
                    "{}: {} from {}",
                    series.label,
                    format::number(amount),
                    format::time(bar.start)
                );
                segments.push(Segment {
                    class,
                    title,
                    place,
                });
            }
        }
        segments
    }

    /// The start, the middle and the end.
    pub(super) fn ticks(&self) -> Vec<String> {
        let starts = self
            .bars
            .iter()
            .step_by(self.bars.len().div_ceil(2))
            .map(|bar| bar.start);
        let times = starts.chain(self.bars.last().map(|bar| bar.end));
        times
            .map(|time| time.strftime(self.range.tick_format).to_string())
            .collect()
    }
}

impl Bar {
    pub(super) fn is_empty(&self) -> bool {
        self.amounts == [0; _]
    }

    pub(super) fn figures(&self) -> Vec<Figure> {
        SERIES
            .iter()
            .zip(self.amounts)
            .map(|(series, amount)| Figure { series, amount })
            .collect()
    }
}

/// The next even number with one significant digit.
fn round_up(count: u64) -> u64 {
    let step = 10_u64.pow(count.max(1).ilog10()).max(2);
    count.max(1).div_ceil(step).saturating_mul(step)
}
