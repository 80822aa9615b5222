/*
 * A nonlinear New Keynesian model with capital, quadratic costs of changing prices and of
 * investing, and a Taylor rule. Quantities are divided by the trend of technology, which grows by
 * the factor gam each quarter. The observed variables are annual rates in percent.
 */

var y         ${y}$    (long_name='Output')
    c         ${c}$    (long_name='Consumption')
    i         ${i}$    (long_name='Investment')
    k         ${k}$    (long_name='Capital')
    n         ${n}$    (long_name='Hours')
    q         ${q}$    (long_name='Price of capital')
    mc        ${mc}$   (long_name='Real marginal cost')
    Pi        ${\Pi}$  (long_name='Gross inflation')
    R         ${R}$    (long_name='Gross interest rate')
    a                  (long_name='Technology')
    b                  (long_name='Wish to spend')
    output             (long_name='Output, percent')
    gdp_growth         (long_name='GDP growth')
    inflation          (long_name='Inflation')
    rate               (long_name='Bill rate');

varexo e_a (long_name='Technology') e_b (long_name='Demand') e_r (long_name='Policy');

parameters alpha        (long_name='Capital share')
           depreciation (long_name='Depreciation, percent a year')
           real_rate    (long_name='Real rate, percent a year')
           trend        (long_name='Trend growth, percent a year')
           target       (long_name='Inflation target')
           price_cost   (long_name='Cost of changing prices')
           capital_cost (long_name='Cost of changing capital')
           smoothing on_inflation on_growth rho_a rho_b
           epsilon spending premium chi;

alpha = 0.3;       depreciation = 8;    real_rate = 2;     trend = 3;       target = 3;
price_cost = 60;   capital_cost = 10;   smoothing = 0.75;  on_inflation = 2;
on_growth = 0.4;   rho_a = 0.8;         rho_b = 0.8;
epsilon = 11;      // The elasticity of substitution between goods.
spending = 0.2;    // The government's share of output in the steady state.
premium = 0.01;    // What capital earns above bills each quarter.

model;
# gam = exp(trend/400);
# delta = depreciation/400;
# beta = gam/exp(real_rate/400);
# excess = i/k(-1) - (1 - (1 - delta)/gam);
# excess_ahead = i(+1)/k - (1 - (1 - delta)/gam);
# gap = Pi/exp(target/400);
# gap_ahead = Pi(+1)/exp(target/400);
# discount = beta/gam*c/c(+1)*exp(b(+1) - b);

[name='Bills']
1 = discount*R/Pi(+1);
[name='Capital']
q*(1 + premium) = discount*(mc(+1)*alpha*gam*y(+1)/k
    + q(+1)*(1 - delta + gam*capital_cost*excess_ahead*(i(+1)/k - excess_ahead/2)));
[name='Investment']
1 = q*(1 - capital_cost*excess);
[name='Accumulation']
k = (1 - delta)/gam*k(-1) + i - capital_cost/2*excess^2*k(-1);
[name='Production']
y = exp(a)*(k(-1)/gam)^alpha*n^(1 - alpha);
[name='Labour market']
chi*n*c = mc*(1 - alpha)*y/n;
[name='Phillips curve']
price_cost*(gap - 1)*gap = 1 - epsilon + epsilon*mc
    + price_cost*discount*gam*(gap_ahead - 1)*gap_ahead*y(+1)/y;
[name='Resources']
y = c + i + spending*steady_state(y) + price_cost/2*(gap - 1)^2*y;
[name='Taylor rule']
R/steady_state(R) = (R(-1)/steady_state(R))^smoothing
    *(gap^on_inflation*(y/y(-1))^on_growth)^(1 - smoothing)*exp(e_r/100);

@#for x in ["a", "b"]
@{x} = rho_@{x}*@{x}(-1) + e_@{x}/100;
@#endfor

output = 100*log(y/steady_state(y));
gdp_growth = trend + 400*log(y/y(-1));
inflation = 400*log(Pi);
rate = 400*log(R);
end;

steady_state_model;
factor = exp(trend/400);
kept = 1 - depreciation/400;
Pi = exp(target/400);
R = Pi*exp(real_rate/400);
q = 1;
n = 1;
mc = (epsilon - 1)/epsilon;
rent = (1 + premium)*exp(real_rate/400) - kept;
k = factor*(mc*alpha/rent)^(1/(1 - alpha));
y = (k/factor)^alpha;
i = (1 - kept/factor)*k;
c = (1 - spending)*y - i;
chi = mc*(1 - alpha)*y/c;   // The weight of leisure at which hours are 1.
a = 0;  b = 0;  output = 0;
gdp_growth = trend;
inflation = target;
rate = target + real_rate;
end;

shocks;
var e_a; stderr 0.6;
var e_b; stderr 1.5;
var e_r; stderr 0.2;
end;

estimated_params;
alpha,        beta_pdf,      0.3,  0.05;
depreciation, gamma_pdf,     8,    2;
real_rate,    gamma_pdf,     2,    0.5;
trend,        normal_pdf,    3,    0.5;
target,       normal_pdf,    3,    1;
price_cost,   gamma_pdf,     60,   20;
capital_cost, gamma_pdf,     10,   4;
smoothing,    beta_pdf,      0.75, 0.1;
on_inflation, 2, 1.01, 10, normal_pdf, 2, 0.3;
on_growth,    gamma_pdf,     0.4,  0.15;
rho_a,        beta_pdf,      0.8,  0.1;
rho_b,        beta_pdf,      0.8,  0.1;
stderr e_a,   inv_gamma_pdf, 0.6,  0.5;
stderr e_b,   inv_gamma_pdf, 1.5,  1;
stderr e_r,   inv_gamma_pdf, 0.2,  0.2;
end;

varobs gdp_growth inflation rate;
