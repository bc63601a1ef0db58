"""Print the synthetic quotes that ship with the package: a known model, a little noise and a spread."""

import datetime

import jax
import numpy as np

import jaxstein as js

jax.config.update("jax_enable_x64", True)

# Like an equity index: rare large falls, and a bump in volatility around an event a month away.
curve = js.PiecewiseLinear([0.0, 0.03, 0.08, 0.16, 0.5, 2.0], [0.12, 0.13, 0.17, 0.155, 0.19, 0.26])
jumps = js.Kou(down_rate=0.035, down_size=0.7, up_rate=0.05, up_size=0.08)
model = js.SteinStein(js.Fractional(hurst=0.35), curve, kappa=-0.7, nu=0.19, rho=-0.8, jumps=jumps)
today = datetime.date(2025, 1, 6)
days = np.array([7, 32, 60, 95, 186, 368, 550, 732])[:, None]
maturity = days / 365
forward = np.round(100 * np.exp(0.02 * maturity), 4)
deviations = np.linspace(-4.0, 1.6, 16)
strike = np.round(forward * np.exp(0.19 * np.sqrt(maturity) * deviations), 1)
random = np.random.default_rng(0)
half_spread = np.broadcast_to(0.0015 + 0.0003 * deviations**2, strike.shape)
vol = js.implied_vol(model, strike, maturity, forward) + 0.4 * half_spread * random.normal(size=strike.shape)

print("# Synthetic quotes made by examples/synthetic_quotes.py. Not market data.")
print("quote_date,expiry,strike,forward,bid_vol,ask_vol")
for (row, _), quoted, middle, half in zip(
    np.ndindex(strike.shape), strike.flat, np.ravel(vol), half_spread.flat, strict=True
):
    expiry = today + datetime.timedelta(int(days[row, 0]))
    print(f"{today},{expiry},{quoted},{forward[row, 0]},{middle - half:.5f},{middle + half:.5f}")
