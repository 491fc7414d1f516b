//! The land within some distance of a line or a point, to within a hundredth of that distance.
//!
//! A long line is widened piece by piece, each on a plane that touches the Earth at its start. The pieces overlap.

use std::f64::consts::TAU;

use geographiclib_rs::{DirectGeodesic, Geodesic, InverseGeodesic};
use i_overlay::mesh::float::stroke::offset::StrokeOffset;
use i_overlay::mesh::float::style::{LineCap, LineJoin, StrokeStyle};

use crate::Ring;

/// Longitude and latitude, or metres to the east and north.
type Point = [f64; 2];

const PIECE_METRES: f64 = 20_000.0;
/// The work on a piece grows with the square of its corners, if it crosses itself.
const PIECE_CORNERS: usize = 200;
/// An edge that is no longer than these is straight both on the plane and in degrees.
const STRAIGHT_METRES: f64 = 1000.0;
const STRAIGHT_DEGREES: f64 = 0.01;
/// The corners of a full circle.
const ROUND: usize = 36;
const METRES_PER_DEGREE: f64 = 111_000.0;

/// Hands on each polygon.
pub fn along(line: &[Point], metres: f64, mut take: impl FnMut(Vec<Ring>) -> Result<(), String>) -> Result<(), String> {
    let reach = PIECE_METRES.max(metres) + metres;
    if line.iter().any(|[_, latitude]| latitude.abs() + reach / METRES_PER_DEGREE > 89.0) {
        return Err("with its buffer it comes too near a pole; draw it as a polygon".into());
    }
    let (mut plane, mut piece) = (Plane::at(line[0]), vec![[0.0; 2]]);
    let mut points = line.array_windows().flat_map(|[from, to]| steps(*from, *to)).peekable();
    while let Some(point) = points.next() {
        let [east, north] = plane.metres(point);
        piece.push([east, north]);
        if (east.hypot(north) >= PIECE_METRES.max(metres) || piece.len() == PIECE_CORNERS) && points.peek().is_some() {
            plane.widened(&piece, metres).try_for_each(&mut take)?;
            (plane, piece) = (Plane::at(point), vec![[0.0; 2]]);
        }
    }
    plane.widened(&piece, metres).try_for_each(take)
}

/// Points of an edge, after its start. It takes the short way round the globe.
fn steps([x1, y1]: Point, [x2, y2]: Point) -> impl Iterator<Item = Point> {
    let x2 = x1 + within_half_a_turn(x2 - x1);
    between([x1, y1], [x2, y2], STRAIGHT_DEGREES)
}

/// Points that are at most `step` apart, from after one up to the other.
fn between([x1, y1]: Point, [x2, y2]: Point, step: f64) -> impl Iterator<Item = Point> {
    let count = ((x2 - x1).hypot(y2 - y1) / step).ceil() as u32;
    (1..=count)
        .map(move |done| f64::from(done) / f64::from(count))
        .map(move |share| [x1 + share * (x2 - x1), y1 + share * (y2 - y1)])
}

fn within_half_a_turn(degrees: f64) -> f64 {
    (degrees + 180.0).rem_euclid(360.0) - 180.0
}

/// Leaves out the corners that lie within `tolerance` of the line without them (Douglas and Peucker).
fn thinned(line: &[Point], tolerance: f64) -> Vec<Point> {
    let &[[x1, y1], .., [x2, y2]] = line else { return line.into() };
    let off = |[x, y]: Point| {
        let (dx, dy) = (x2 - x1, y2 - y1);
        let share = (((x - x1) * dx + (y - y1) * dy) / (dx * dx + dy * dy).max(f64::MIN_POSITIVE)).clamp(0.0, 1.0);
        (x1 + share * dx - x).hypot(y1 + share * dy - y)
    };
    match (1..line.len() - 1).max_by(|one, other| off(line[*one]).total_cmp(&off(line[*other]))) {
        Some(at) if off(line[at]) > tolerance => {
            [&thinned(&line[..=at], tolerance)[..], &thinned(&line[at..], tolerance)[1..]].concat()
        }
        _ => vec![[x1, y1], [x2, y2]],
    }
}

/// Distances and directions from its centre are true (the azimuthal equidistant projection).
struct Plane {
    centre: Point,
    earth: Geodesic,
}

impl Plane {
    fn at([longitude, latitude]: Point) -> Self {
        Self { centre: [within_half_a_turn(longitude), latitude], earth: Geodesic::wgs84() }
    }

    fn metres(&self, [longitude, latitude]: Point) -> Point {
        let (distance, bearing, _, _): (f64, f64, f64, f64) =
            self.earth.inverse(self.centre[1], self.centre[0], latitude, longitude);
        [distance * bearing.to_radians().sin(), distance * bearing.to_radians().cos()]
    }

    /// To a centimetre.
    fn degrees(&self, [east, north]: Point) -> Point {
        let [x, y] = self.centre;
        let (latitude, longitude) = self.earth.direct(y, x, east.atan2(north).to_degrees(), east.hypot(north));
        [x + within_half_a_turn(longitude - x), latitude].map(|degrees| (degrees * 1e7).round() / 1e7)
    }

    fn widened(&self, piece: &[Point], metres: f64) -> impl Iterator<Item = Vec<Ring>> {
        let (tolerance, angle) = (metres / 200.0, TAU / ROUND as f64);
        let polygons = if piece.iter().all(|[east, north]| east.hypot(*north) <= tolerance) {
            let corner = |index: usize| (angle * index as f64).sin_cos();
            vec![vec![(0..ROUND).map(corner).map(|(sin, cos)| [metres * cos, metres * sin]).collect()]]
        } else {
            let style = StrokeStyle::new(2.0 * metres).line_join(LineJoin::Round(angle));
            thinned(piece, tolerance)
                .stroke(style.start_cap(LineCap::Round(angle)).end_cap(LineCap::Round(angle)), false)
        };
        let ring = move |mut outline: Vec<Point>| {
            outline.push(outline[0]);
            let points =
                outline.array_windows().flat_map(|[from, to]| between(*from, *to, STRAIGHT_METRES.max(metres / 10.0)));
            let mut ring: Ring = points.map(|point| self.degrees(point)).collect();
            ring.extend(ring.first().copied());
            ring
        };
        polygons.into_iter().map(move |polygon| polygon.into_iter().map(ring).collect())
    }
}
