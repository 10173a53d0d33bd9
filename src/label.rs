//! Enums whose variants have a fixed name in metrics, logs and headers.

/// Declares such an enum with `ALL` and `label`. `variant as usize` is its position in `ALL`.
macro_rules! labelled {
    ($(#[$doc:meta])* $vis:vis enum $name:ident {
        $($(#[$variant_doc:meta])* $variant:ident = $label:literal,)+
    }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        $vis enum $name {
            $($(#[$variant_doc])* $variant,)+
        }

        impl $crate::label::Labelled for $name {
            const ALL: &[Self] = &[$(Self::$variant,)+];

            fn label(self) -> &'static str {
                match self {
                    $(Self::$variant => $label,)+
                }
            }

            fn position(self) -> usize {
                self as usize
            }
        }
    };
}

pub(crate) use labelled;

pub(crate) trait Labelled: Copy + 'static {
    const ALL: &[Self];

    fn label(self) -> &'static str;

    /// The index in `ALL`.
    fn position(self) -> usize;
}
