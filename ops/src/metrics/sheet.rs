//! Families of metrics whose values are known already.

use prometheus::proto::{
    Bucket, Counter, Gauge, Histogram, LabelPair, Metric, MetricFamily, MetricType,
};
use scree_io::Timings;

type Labels<'a> = [(&'a str, &'a str)];

#[derive(Default)]
pub struct Sheet(Vec<MetricFamily>);

pub struct Family<'a>(&'a mut MetricFamily);

impl Sheet {
    pub fn gauge(&mut self, name: &str, help: &str) -> Family<'_> {
        self.family(MetricType::GAUGE, name, help)
    }

    pub fn counter(&mut self, name: &str, help: &str) -> Family<'_> {
        self.family(MetricType::COUNTER, name, help)
    }

    pub fn histogram(&mut self, name: &str, help: &str) -> Family<'_> {
        self.family(MetricType::HISTOGRAM, name, help)
    }

    fn family(&mut self, kind: MetricType, name: &str, help: &str) -> Family<'_> {
        let family = self.0.push_mut(MetricFamily::default());
        family.set_field_type(kind);
        family.set_name(name.into());
        family.set_help(help.into());
        Family(family)
    }

    pub fn finish(mut self) -> Vec<MetricFamily> {
        self.0.retain(|family| !family.get_metric().is_empty());
        self.0
    }
}

impl Family<'_> {
    pub fn add(&mut self, labels: &Labels, value: u64) -> &mut Self {
        self.add_real(labels, value as f64)
    }

    pub fn add_real(&mut self, labels: &Labels, value: f64) -> &mut Self {
        // The encoder reads the one that fits the family's type.
        let (mut gauge, mut counter) = (Gauge::default(), Counter::default());
        gauge.set_value(value);
        counter.set_value(value);
        let metric = self.push(labels);
        metric.set_gauge(gauge);
        metric.set_counter(counter);
        self
    }

    pub fn add_timings(&mut self, labels: &Labels, timings: &[&Timings]) {
        let (mut counts, mut below) = (vec![0; Timings::BOUNDS_MICROS.len() + 1], 0);
        for part in timings {
            counts.iter_mut().zip(part.counts()).for_each(|(sum, count)| *sum += count);
        }
        let buckets = Timings::BOUNDS_MICROS.iter().zip(&counts).map(|(bound, count)| {
            below += count;
            let mut bucket = Bucket::default();
            bucket.set_upper_bound(*bound as f64 / 1e6);
            bucket.set_cumulative_count(below);
            bucket
        });
        let mut histogram = Histogram::default();
        histogram.set_bucket(buckets.collect());
        histogram.set_sample_count(counts.iter().sum());
        histogram.set_sample_sum(timings.iter().map(|part| part.total().as_secs_f64()).sum());
        self.push(labels).set_histogram(histogram);
    }

    fn push(&mut self, labels: &Labels) -> &mut Metric {
        let pair = |(name, value): &(&str, &str)| {
            let mut pair = LabelPair::default();
            pair.set_name((*name).into());
            pair.set_value((*value).into());
            pair
        };
        self.0.mut_metric().push_mut(Metric::from_label(labels.iter().map(pair).collect()))
    }
}
