//! The comparison as a bar chart in SVG.

use crate::report::Report;

const LEFT: f64 = 220.0;
const LONGEST_BAR: f64 = 380.0;
const ROW: f64 = 26.0;

pub fn draw(report: &Report) -> String {
    let scale = LONGEST_BAR / report.comparison.iter().map(|ratio| ratio.most).fold(1.0, f64::max);
    let mut shapes = String::new();
    let mut y = 28.0;
    for group in report.comparison.chunk_by(|a, b| a.group == b.group) {
        y += ROW * 1.25;
        shapes += &format!("<text x='16' y='{y}' font-weight='bold'>{}</text>\n", text(&group[0].group));
        for ratio in group {
            y += ROW;
            let colour = if ratio.proxy.starts_with("wixgate") { "#1d5fd6" } else { "#9aa5b4" };
            let [width, from, to] =
                [ratio.median, ratio.least, ratio.most].map(|figure| (figure * scale).round());
            shapes += &format!(
                "<text x='16' y='{y}'>{}</text><g transform='translate({LEFT} {y})'>\
                 <rect y='-14' width='{width}' height='18' fill='{colour}'/>\
                 <path d='M{from} -5H{to}' stroke='#1b2430' stroke-width='2'/>\
                 <text x='{to}' dx='8'>{:.2}</text></g>\n",
                text(&ratio.proxy),
                ratio.median,
            );
        }
    }
    format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='660' height='{}' font-family='sans-serif' font-size='14' fill='#1b2430'>\n\
         <rect width='100%' height='100%' fill='#fff'/>\n\
         <text x='16' y='28' font-size='16'>CPU per request, where plain nginx is 1. Lower is better; lines show the range.</text>\n\
         {shapes}</svg>\n",
        y + 20.0
    )
}

fn text(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;")
}
