//! Places on the earth: distances, and the shapes of CAP and GeoRSS. Angles are in degrees, latitude first.

use super::strings::words;

/// The earth's mean radius, in kilometres.
pub(crate) const RADIUS: f64 = 6371.0088;
/// A point this near to a polygon's edge is on it. Decimal degrees are seldom exact as doubles.
const ON_THE_EDGE: f64 = 1e-9;

pub(crate) type Point = [f64; 2];

/// `sin²(angle / 2)`.
pub(crate) fn haversine(degrees: f64) -> f64 {
    (degrees.to_radians() / 2.0).sin().powi(2)
}

/// The length of the arc whose angle has this haversine.
pub(crate) fn arc_length(haversine: f64) -> f64 {
    2.0 * RADIUS * haversine.clamp(0.0, 1.0).sqrt().asin()
}

/// Kilometres along a great circle.
pub(crate) fn distance([lat, lon]: Point, [other_lat, other_lon]: Point) -> f64 {
    let narrowing = lat.to_radians().cos() * other_lat.to_radians().cos();
    arc_length(haversine(lat - other_lat) + narrowing * haversine(lon - other_lon))
}

pub(crate) enum Shape {
    /// Its last corner is joined to its first.
    Polygon(Vec<Point>),
    Circle {
        centre: Point,
        kilometres: f64,
    },
}

fn number(text: &str) -> Option<f64> {
    text.parse().ok().filter(|number: &f64| number.is_finite())
}

fn pair(text: &str) -> Option<Point> {
    let (lat, lon) = text.split_once(',')?;
    Some([number(lat)?, number(lon)?])
}

impl Shape {
    /// `lat,lon lat,lon …`, `lat lon lat lon …`, or `lat,lon km`.
    pub fn parse(text: &str) -> Option<Shape> {
        let corners: Vec<Point> = if text.contains(',') {
            let mut parts = words(text);
            if let (Some(centre), Some(radius), None) = (parts.next(), parts.next(), parts.next()) {
                let centre = pair(centre).filter(|centre| centre[0].abs() <= 90.0)?;
                return Some(Shape::Circle { centre, kilometres: number(radius).filter(|&radius| radius >= 0.0)? });
            }
            words(text).map(pair).collect::<Option<_>>()?
        } else {
            let numbers: Vec<f64> = words(text).map(number).collect::<Option<_>>()?;
            let (corners, []) = numbers.as_chunks() else { return None };
            corners.to_vec()
        };
        (corners.len() >= 3).then_some(Shape::Polygon(corners))
    }

    /// Whether it holds the point, its edge included. A latitude beyond a pole is in no circle.
    pub fn covers(&self, point: Point) -> bool {
        let corners = match self {
            Shape::Circle { centre, kilometres } => {
                return point[0].abs() <= 90.0 && distance(*centre, point) <= *kilometres;
            }
            Shape::Polygon(corners) => corners,
        };
        let mut is_inside = false;
        for (from, to) in corners.iter().zip(corners.iter().cycle().skip(1)) {
            let is_between = |axis: usize| {
                (from[axis].min(to[axis]) - ON_THE_EDGE..=from[axis].max(to[axis]) + ON_THE_EDGE).contains(&point[axis])
            };
            if !is_between(0) {
                continue;
            }
            let (north, east) = (to[0] - from[0], to[1] - from[1]);
            let side = east * (point[0] - from[0]) - north * (point[1] - from[1]);
            if is_between(1) && side.abs() <= ON_THE_EDGE * north.hypot(east) {
                return true;
            }
            // A ray that goes east from a point inside crosses an odd number of edges.
            is_inside ^= (from[0] > point[0]) != (to[0] > point[0]) && (side > 0.0) == (north > 0.0);
        }
        is_inside && point[1].is_finite()
    }

    /// The south-west and the north-east corner of a box around all that it covers.
    pub fn bounds(&self) -> [Point; 2] {
        match self {
            Shape::Polygon(corners) => {
                let extreme = |pick: fn(f64, f64) -> f64, margin: f64| {
                    [0, 1].map(|axis| corners.iter().map(|corner| corner[axis]).fold(f64::NAN, pick) + margin)
                };
                [extreme(f64::min, -2.0 * ON_THE_EDGE), extreme(f64::max, 2.0 * ON_THE_EDGE)]
            }
            Shape::Circle { centre: [lat, _], kilometres } => {
                // Longitudes go round, so a circle bounds only the latitude. The margin is far above any rounding.
                let reach = (kilometres / RADIUS).to_degrees() + 1e-5;
                [[lat - reach, f64::MIN], [lat + reach, f64::MAX]]
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::{Shape, distance};

    fn covers(shape: &str, point: [f64; 2]) -> bool {
        Shape::parse(shape).is_some_and(|shape| shape.covers(point))
    }

    #[test]
    fn a_polygon_holds_its_edges_and_not_its_bays() {
        for shape in ["0,0 0,3 3,3 3,2 1,2 1,1 3,1 3,0 0,0", " 0 0 0 3 3 3 3 2\n1 2 1 1 3 1 3 0"] {
            for inside in [[0.5, 1.5], [2.0, 0.5], [1.0, 1.5], [3.0, 3.0], [1.0, 0.5]] {
                assert!(covers(shape, inside), "{inside:?}");
            }
            for outside in [[2.0, 1.5], [3.0, 1.5], [1.0, -1.0], [3.0, 4.0], [f64::NAN, 1.0], [0.5, f64::NAN]] {
                assert!(!covers(shape, outside), "{outside:?}");
            }
        }
        assert!(covers("0.1,0.1 0.7,0.4 0.7,0.1", [0.3, 0.2]));
    }

    #[test]
    fn what_is_no_shape_holds_no_point() {
        for junk in [
            "",
            "far",
            "0,0",
            "0,0 2,2",
            "0,0 -1",
            "0,0 2,0 2 2",
            "0 0 2 0 2 2 0",
            "0,0 inf,0 2,2",
            "0,0,0 2,0,0 2,2,0",
        ] {
            assert!(!covers(junk, [0.0, 0.0]), "{junk}");
        }
    }

    #[test]
    fn distances_go_round_the_date_line() {
        assert_eq!(distance([0.0, 0.0], [90.0, 0.0]).round(), 10_008.0);
        assert!(covers("0,179.9 23", [0.0, -179.9]) && !covers("0,179.9 22", [0.0, -179.9]));
        assert!(distance([f64::NAN, 0.0], [0.0, 0.0]).is_nan());
    }
}
