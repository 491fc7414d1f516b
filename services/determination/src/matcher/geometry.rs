//! Circles and polygons on WGS 84, with the boxes of longitude and latitude that index them.

use rstar::AABB;
use tocsin_directory::{Area, Ring};
use tocsin_mcptt::Position;

pub type Point = [f64; 2];
pub type Bounds = AABB<Point>;

/// A degree of latitude is no shorter, and nor is one of longitude at the equator.
const LEAST_METRES_PER_DEGREE: f64 = 110_500.0;
const MEAN_RADIUS: f64 = 6_371_009.0;
/// A distance on a sphere is within this share of the one on the ellipsoid.
const SPHERE_ERROR: f64 = 0.006;

pub fn point(position: Position) -> Point {
    [position.longitude(), position.latitude()]
}

/// The distance on a sphere.
pub fn rough_metres(position: Position, centre: Position) -> f64 {
    let ([x1, y1], [x2, y2]) = (point(position).map(f64::to_radians), point(centre).map(f64::to_radians));
    let haversine = ((y2 - y1) / 2.0).sin().powi(2) + y1.cos() * y2.cos() * ((x2 - x1) / 2.0).sin().powi(2);
    2.0 * MEAN_RADIUS * haversine.sqrt().min(1.0).asin()
}

pub fn is_within(position: Position, centre: Position, metres: f64) -> bool {
    let roughly = rough_metres(position, centre);
    // The exact distance costs far more, and matters only near the edge.
    if (roughly - metres).abs() > SPHERE_ERROR * roughly {
        roughly < metres
    } else {
        position.metres_to(centre) <= metres
    }
}

/// Boxes that hold every point within so many metres of a box. Its longitudes may lie beyond ±180.
pub fn around(bounds: Bounds, metres: f64) -> Vec<Bounds> {
    let ([west, south], [east, north], reach) = (bounds.lower(), bounds.upper(), metres / LEAST_METRES_PER_DEGREE);
    let (south, north) = (south - reach, north + reach);
    let nearest_pole = south.abs().max(north.abs());
    let widening = reach / nearest_pole.to_radians().cos();
    let (west, east) = (west - widening, east + widening);
    if nearest_pole >= 90.0 || east - west >= 360.0 {
        return vec![AABB::from_corners([-180.0, south], [180.0, north])];
    }
    let turns =
        [-720.0, -360.0, 0.0, 360.0, 720.0].into_iter().filter(|turn| west + turn <= 180.0 && east + turn >= -180.0);
    turns.map(|turn| AABB::from_corners([west + turn, south], [east + turn, north])).collect()
}

/// An area, ready to be tested. Its edges are straight in longitude and latitude (RFC 7946 3.1.1).
#[derive(Debug, Default, PartialEq)]
pub struct Shape(Vec<Vec<(Ring, Bounds)>>);

impl From<Area> for Shape {
    fn from(area: Area) -> Self {
        let bounded = |ring: Ring| (AABB::from_points(&ring), ring);
        Self(
            area.polygons
                .into_iter()
                .map(|rings| rings.into_iter().map(bounded).map(|(bounds, ring)| (ring, bounds)).collect())
                .collect(),
        )
    }
}

impl Shape {
    pub fn boxes(&self, margin: f64) -> Vec<Bounds> {
        self.0.iter().flat_map(|rings| rings.first()).flat_map(|(_, bounds)| around(*bounds, margin)).collect()
    }

    /// Whether a position is inside, or no more than `margin` metres from an edge.
    pub fn holds(&self, position: Position, margin: f64) -> bool {
        let at = point(position);
        let is_inside = |rings: &Vec<(Ring, Bounds)>| {
            let mut inside = rings.iter().map(|(ring, bounds)| turns(at, bounds, 0.0).any(|at| encloses(ring, at)));
            inside.next() == Some(true) && !inside.any(|in_hole| in_hole)
        };
        // Nearly all the edges of a long corridor are ruled out by their latitudes.
        let reach = margin / LEAST_METRES_PER_DEGREE;
        let is_level =
            |[from, to]: &&[Point; 2]| (from[1].min(to[1]) - reach..=from[1].max(to[1]) + reach).contains(&at[1]);
        let is_near = |(ring, bounds): &(Ring, Bounds)| {
            turns(at, bounds, 180.0).any(|at| {
                ring.array_windows().filter(is_level).any(|[from, to]| metres_to_edge(at, *from, *to) <= margin)
            })
        };
        self.0.iter().any(is_inside) || (margin > 0.0 && self.0.iter().flatten().any(is_near))
    }
}

/// The point, on each turn of the globe that brings it within `slack` degrees of the box's longitudes.
fn turns([x, y]: Point, bounds: &Bounds, slack: f64) -> impl Iterator<Item = Point> {
    let range = bounds.lower()[0] - slack..=bounds.upper()[0] + slack;
    [x - 360.0, x, x + 360.0].into_iter().filter(move |x| range.contains(x)).map(move |x| [x, y])
}

/// A ray to the east crosses the ring an odd number of times.
fn encloses(ring: &Ring, [x, y]: Point) -> bool {
    let crosses = |edge: &&[Point]| {
        let ([x1, y1], [x2, y2]) = (edge[0], edge[1]);
        (y1 > y) != (y2 > y) && x < x1 + (y - y1) / (y2 - y1) * (x2 - x1)
    };
    ring.windows(2).filter(crosses).count() % 2 == 1
}

/// On a plane that touches the Earth at the point, which is close enough for a margin.
fn metres_to_edge(at: Point, from: Point, to: Point) -> f64 {
    let (per_degree, narrowing) = (MEAN_RADIUS.to_radians(), at[1].to_radians().cos());
    let [[x1, y1], [x2, y2]] =
        [from, to].map(|[x, y]| [(x - at[0]) * per_degree * narrowing, (y - at[1]) * per_degree]);
    let (dx, dy) = (x2 - x1, y2 - y1);
    let along = (-(x1 * dx + y1 * dy) / (dx * dx + dy * dy).max(f64::MIN_POSITIVE)).clamp(0.0, 1.0);
    (x1 + along * dx).hypot(y1 + along * dy)
}
