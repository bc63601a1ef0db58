"""Print the synthetic quotes that ship with the package: a known model, a little noise and a spread."""

import datetime

import jax
import numpy as np

import jaxstein as js

jax.config.update("jax_enable_x64", True)

model = js.rough_stein_stein(x0=0.14, theta=0.12, kappa=-0.9, nu=0.22, rho=-0.72, hurst=0.22)
today = datetime.date(2025, 1, 6)
days = np.array([11, 32, 60, 95, 186, 368, 550, 732])[:, None]
maturity = days / 365
forward = np.round(100 * np.exp(0.02 * maturity), 4)
deviations = np.linspace(-2.8, 1.5, 16)
strike = np.round(forward * np.exp(0.19 * np.sqrt(maturity) * deviations), 1)
random = np.random.default_rng(0)
half_spread = np.broadcast_to(0.002 + 0.0006 * deviations**2, strike.shape)
vol = js.implied_vol(model, strike, maturity, forward) + 0.4 * half_spread * random.normal(size=strike.shape)

print("# Synthetic quotes made by examples/synthetic_quotes.py. Not market data.")
print("quote_date,expiry,strike,forward,bid_vol,ask_vol")
for (row, _), quoted, middle, half in zip(
    np.ndindex(strike.shape), strike.flat, np.ravel(vol), half_spread.flat, strict=True
):
    expiry = today + datetime.timedelta(int(days[row, 0]))
    print(f"{today},{expiry},{quoted},{forward[row, 0]},{middle - half:.5f},{middle + half:.5f}")
